//! Finds *rectangles*: sets of probes that all match the same range of indexed rows.
//!
//! Where each probe has many matches, the runs of different probes overlap heavily. What they share is a cross product,
//! which `cycles.rs` emits without copying each pair, as slices of periodic arrays called *cycles*. The search is
//! greedy: sort the runs by their midpoints, and intersect neighbours until too much would be left outside. In
//! miniature:
//!
//! ```text
//!           run      in the rectangle   left as runs
//! probe A   10..50   14..50             10..14
//! probe B   12..52   14..50             12..14, 50..52
//! probe C   14..54   14..50             50..54
//! ```

use std::ops::Range;

use crate::algorithm::probe::matches::{Matches, Run};

/// Writing the cycles of a strip pays only if it fills at least this many batches.
const MIN_STRIP_BATCHES: usize = 4;
/// A run is considered for a rectangle only if this many runs of its length fill a batch.
const MAX_RUNS_PER_BATCH: usize = 32;
/// Starting another rectangle is taken to cost as much as copying this many cycles, each a batch and a period long.
const RECTANGLE_COST_IN_CYCLES: usize = 3;

/// Each of `probes` matches each of the indexed `rows`.
#[derive(Debug)]
pub struct Rectangle {
    pub probes: Vec<u32>,
    pub rows: Range<u32>,
}

impl Rectangle {
    /// Takes the rectangles that are large enough to pay out of the runs of `matches`, and leaves the rest there.
    pub fn take_all(matches: &mut Matches, batch_size: usize) -> Vec<Self> {
        let mut runs = matches.take_long_runs(batch_size / MAX_RUNS_PER_BATCH);
        runs.sort_unstable_by_key(|run| run.rows().start + run.rows().end);
        let (mut rectangles, mut rest) = (Vec::new(), &runs[..]);
        while !rest.is_empty() {
            let (count, rows) = shared_rows(rest, batch_size);
            let runs = rest.split_off(..count).unwrap_or_default();
            if count * rows.len().min(longest_cycle(batch_size)) < MIN_STRIP_BATCHES * batch_size {
                runs.iter().for_each(|run| matches.push_as_run(run.probe, run.start..run.start + run.len));
                continue;
            }
            for run in runs {
                matches.push_as_run(run.probe, run.start..rows.start);
                matches.push_as_run(run.probe, rows.end..run.start + run.len);
            }
            rectangles.push(Self { probes: runs.iter().map(|run| run.probe).collect(), rows });
        }
        rectangles
    }

    /// Splits the rows into *strips*: ranges that are short enough for a cycle, and whose lengths are coprime with the
    /// number of probes.
    pub fn strips(&self, batch_size: usize) -> impl Iterator<Item = Range<u32>> {
        let mut rest = self.rows.clone();
        std::iter::from_fn(move || {
            let longest = rest.len().min(longest_cycle(batch_size));
            let len = (1..=longest).rev().find(|&len| greatest_common_divisor(len, self.probes.len()) == 1)? as u32;
            rest.start += len;
            Some(rest.start - len..rest.start)
        })
    }

    /// The matches in one strip, as a run for each probe.
    pub fn runs_in(&self, strip: &Range<u32>) -> Vec<Run> {
        self.probes.iter().map(|&probe| Run { probe, start: strip.start, len: strip.end - strip.start }).collect()
    }
}

/// The longest period of a cycle. A slice reports the size of the whole array behind it, which this keeps within one
/// and a half batches.
fn longest_cycle(batch_size: usize) -> usize {
    batch_size.div_ceil(2)
}

/// How many of the first `runs` form one rectangle, and the rows that they all share. `runs` must not be empty.
///
/// The rectangle ends where copying the rows outside it would cost more than the cycles of another rectangle.
fn shared_rows(runs: &[Run], batch_size: usize) -> (usize, Range<u32>) {
    let (mut count, mut shared, mut pairs) = (0, 0..u32::MAX, 0);
    for run in runs.iter().take(longest_cycle(batch_size)) {
        let narrowed = shared.start.max(run.start)..shared.end.min(run.start + run.len);
        pairs += run.len as usize;
        let pairs_outside = pairs - (count + 1) * narrowed.len();
        if pairs_outside > RECTANGLE_COST_IN_CYCLES * (batch_size + narrowed.len()) {
            break;
        }
        (count, shared) = (count + 1, narrowed);
    }
    (count, shared)
}

fn greatest_common_divisor(a: usize, b: usize) -> usize {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}
