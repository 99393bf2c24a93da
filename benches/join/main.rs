//! `cargo bench --bench join`: the steps of the join, and whole queries beside stock DataFusion.

mod queries;
mod session;
mod steps;
mod windows;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

criterion::criterion_group! {
    name = benches;
    config = criterion::Criterion::default()
        .sample_size(10)
        .warm_up_time(std::time::Duration::from_millis(300))
        .measurement_time(std::time::Duration::from_secs(1));
    targets = steps::bench, queries::bench, windows::bench
}
criterion::criterion_main!(benches);
