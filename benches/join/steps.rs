//! The time of each step, as the operator's own metrics report it.

use std::time::Duration;

use criterion::Criterion;

use crate::session::Session;

pub fn bench(criterion: &mut Criterion) {
    let session = Session::new(300_000, true);
    let mut group = criterion.benchmark_group("steps");
    for (shape, on) in [("band", "s.lo BETWEEN r.lo AND r.hi"), ("overlap", "r.lo <= s.hi AND s.lo <= r.hi")] {
        let sql = format!("SELECT r.w, s.x FROM r JOIN s ON {on}");
        for step in ["prefilter", "partition", "probe", "output"] {
            let time = || {
                let metrics = session.drain(&sql).0.metrics().unwrap();
                Duration::from_nanos(metrics.sum_by_name(&format!("{step}_time")).unwrap().as_usize() as u64)
            };
            group.bench_function(format!("{shape}/{step}"), |bencher| {
                bencher.iter_custom(|runs| (0..runs).map(|_| time()).sum())
            });
        }
    }
    group.finish();
}
