//! Finds probes that all match the same indexed rows.

use std::ops::Range;

use crate::algorithm::probe::matches::{Matches, Run};

/// A strip repays writing its cycles if it fills so many batches.
const MIN_STRIP_BATCHES: usize = 4;
/// Runs are only sorted in search of rectangles if so many of them fill a batch.
const MAX_RUNS_PER_BATCH: usize = 32;

#[derive(Debug)]
pub struct Rectangle {
    pub probes: Vec<u32>,
    pub rows: Range<u32>,
}

impl Rectangle {
    /// Moves the rectangles that are worth it out of the runs of `matches`.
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

    /// Its rows in strips, none of whose lengths has a divisor in common with the number of probes.
    pub fn strips(&self, batch_size: usize) -> impl Iterator<Item = Range<u32>> {
        let mut rest = self.rows.clone();
        std::iter::from_fn(move || {
            let longest = rest.len().min(longest_cycle(batch_size));
            let len = (1..=longest).rev().find(|&len| greatest_common_divisor(len, self.probes.len()) == 1)? as u32;
            rest.start += len;
            Some(rest.start - len..rest.start)
        })
    }

    pub fn runs_in(&self, strip: &Range<u32>) -> Vec<Run> {
        self.probes.iter().map(|&probe| Run { probe, start: strip.start, len: strip.end - strip.start }).collect()
    }
}

/// A slice reports the size of the whole array behind it, which this keeps within one and a half batches.
fn longest_cycle(batch_size: usize) -> usize {
    batch_size.div_ceil(2)
}

/// How many of one or more `runs` go together, and the rows that all of those have.
///
/// They end where copying their other rows would cost more than the cycles of another rectangle.
fn shared_rows(runs: &[Run], batch_size: usize) -> (usize, Range<u32>) {
    let (mut count, mut shared, mut pairs) = (0, 0..u32::MAX, 0);
    for run in runs.iter().take(longest_cycle(batch_size)) {
        let narrowed = shared.start.max(run.start)..shared.end.min(run.start + run.len);
        pairs += run.len as usize;
        if pairs - (count + 1) * narrowed.len() > 3 * (batch_size + narrowed.len()) {
            break;
        }
        (count, shared) = (count + 1, narrowed);
    }
    (count, shared)
}

fn greatest_common_divisor(a: usize, b: usize) -> usize {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}
