//! `cargo bench --bench streams`: interval joins of Arrow streams and of CSV pipes. Prints the input rows for each
//! second, and for Arrow streams, the peak memory over the last nine tenths of the rows beside that over the first.

mod counting;

use std::fmt::Write as _;
use std::io::Write as _;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::error::Result;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion_prefap::{ArrowJoin, Comparison, JoinCondition, JoinType, OrderedStream};
use futures::{executor, stream};

use crate::counting::{ALLOCATED, PEAK_ALLOCATED};

const BATCH_ROWS: i64 = 8000;
/// Of each side.
const ARROW_ROWS: i64 = 50_000_000;
const PIPE_ROWS: i64 = 5_000_000;

static EARLY_PEAK: AtomicUsize = AtomicUsize::new(0);

/// A time that moves on by 10 with each row, give or take `jitter`, and one of 1,000 groups.
fn row(number: i64, seed: i64, jitter: i64) -> [i64; 2] {
    let mixed = (number + (seed << 40)).wrapping_mul(0x5851_f42d_4c95_7f2d);
    let random = (mixed ^ (mixed >> 29)).wrapping_mul(0x27bb_2ee6_87b0_b0fd) >> 20 & i64::from(i32::MAX);
    [number * 10 + random % jitter, (random >> 16) % 1000]
}

fn source(seed: i64, delay: Option<i64>) -> OrderedStream {
    let batch = move |first: i64| {
        if first == ARROW_ROWS / 10 && seed == 0 {
            EARLY_PEAK.store(PEAK_ALLOCATED.swap(0, Relaxed), Relaxed);
        }
        let rows = || (first..first + BATCH_ROWS).map(|number| row(number, seed, delay.unwrap_or(10)));
        let column = |index: usize| Arc::new(Int64Array::from_iter_values(rows().map(|row| row[index]))) as ArrayRef;
        RecordBatch::try_from_iter([("t", column(0)), ("g", column(1))]).unwrap()
    };
    let batches = stream::iter((0..ARROW_ROWS).step_by(BATCH_ROWS as usize).map(batch).map(Ok));
    let ordered = OrderedStream::new(Box::pin(RecordBatchStreamAdapter::new(batch(0).schema(), batches)), "t");
    delay.into_iter().fold(ordered, OrderedStream::with_delay)
}

fn report(name: &str, rows: i64, start: Instant, results: usize) {
    let speed = 2.0 * rows as f64 / start.elapsed().as_secs_f64() / 1e6;
    print!("{name}: {speed:.1}M input rows/s, {:.1} results for each left row", results as f64 / rows as f64);
}

fn arrow_streams() -> Result<()> {
    let band = |width: i64| JoinCondition::within("t", "t", width, 0);
    for (name, condition, join_type, delay) in [
        ("band", band(30), JoinType::Inner, None),
        ("band, full join", band(30), JoinType::Full, None),
        ("band, rows late by up to 1,000 others", band(30), JoinType::Inner, Some(10_000)),
        ("band and an equality", band(30_000).and("g", Comparison::Eq, "g"), JoinType::Inner, None),
    ] {
        PEAK_ALLOCATED.store(ALLOCATED.load(Relaxed), Relaxed);
        let start = Instant::now();
        let results = ArrowJoin::new(condition, join_type).intervals(source(0, delay), source(1, delay))?;
        let rows = executor::block_on_stream(results).map(|batch| Ok(batch?.num_rows())).sum::<Result<usize>>()?;
        report(name, ARROW_ROWS, start, rows);
        let (early, late) = (EARLY_PEAK.load(Relaxed) as f64, PEAK_ALLOCATED.load(Relaxed) as f64);
        println!(", peak {:.1} MB, late/early {:.2}", late / 1e6, late / early);
    }
    Ok(())
}

/// The results are printed as CSV, and read here.
fn csv_pipes() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let (mut sql, mut feeds) = (String::new(), Vec::new());
    for (seed, name) in (0..).zip(["r", "s"]) {
        let (path, mut text) = (folder.path().join(name), String::new());
        assert!(Command::new("mkfifo").arg(&path).status()?.success());
        (0..PIPE_ROWS).map(|number| row(number, seed, 10)).for_each(|[t, g]| _ = writeln!(text, "{t},{g}"));
        sql += &format!(
            "CREATE UNBOUNDED EXTERNAL TABLE {name} (t BIGINT, g INT) STORED AS CSV LOCATION '{}' WITH ORDER (t);",
            path.display()
        );
        feeds.push((path, text));
    }
    sql += "SELECT r.t, s.g FROM r JOIN s ON s.t BETWEEN r.t - 30 AND r.t";
    let start = Instant::now();
    let mut command = Command::new(env!("CARGO_BIN_EXE_prefap"));
    let child = command.args(["--format", "csv", "-c", &sql]).stdout(Stdio::piped()).spawn()?;
    for (path, text) in feeds {
        std::thread::spawn(move || std::fs::File::create(path)?.write_all(text.as_bytes()));
    }
    let output = child.wait_with_output()?;
    assert!(output.status.success());
    report("band, CSV pipes", PIPE_ROWS, start, output.stdout.iter().filter(|&&byte| byte == b'\n').count() - 1);
    println!();
    Ok(())
}

fn main() -> Result<()> {
    arrow_streams()?;
    csv_pipes()
}
