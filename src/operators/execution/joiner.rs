//! Joins windows of the right side with the left side, indexing whichever of the two pays.

use std::sync::Arc;

use datafusion::common::Result;

use super::build::Build;
use super::indexed::{Indexed, key_blocks};
use super::marks::marks_of;
use super::step::{Selected, Step, WINDOW_ROWS, probe_batch_rows, rows_per_pass};
use super::task::Task;
use super::window::{Next, Window, WindowReader};
use crate::algorithm::layout::PairSample;
use crate::algorithm::matches::Matches;
use crate::algorithm::prefilter::{Extent, Selection};
use crate::algorithm::scan::MAX_SCAN_PROBES;
use crate::algorithm::search::Wanted;
use crate::operators::support::memory::Memory;
use crate::operators::support::metrics::Phase;
use crate::operators::support::outlet::Outlet;
use crate::output::side::{Side, Sides};

/// With so many matches for each right row, longer runs repay indexing the right side.
const DENSE_MATCHES: f64 = 24.0;

/// One partition's work on one `Build`.
pub struct Joiner {
    task: Arc<Task>,
    build: Arc<Build>,
    /// Which left rows matched; empty if the join type does not ask.
    left_marks: Vec<bool>,
    /// The shared index once it is used, and marks in its order.
    left_index: Option<(Arc<Indexed>, Vec<bool>)>,
    /// Matches for each surviving right row, as last seen.
    density: Option<f64>,
    matches: Matches,
}

/// A window, and which of its rows matched; no marks if the join type does not ask.
pub struct Joined {
    pub window: Window,
    pub marks: Vec<bool>,
}

/// Which side the other one probes, and whether that side is put in order first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Method {
    Index(Side),
    Scan(Side),
}

impl Joiner {
    pub fn new(task: Arc<Task>, build: Arc<Build>) -> Self {
        let left_marks = vec![false; if task.leftovers(Side::Left).is_some() { build.rows } else { 0 }];
        let matches = Matches::new(task.batch_size());
        Self { task, build, left_marks, left_index: None, density: None, matches }
    }

    /// Emits the pairs of the next window. Returns `None` at the end of the input.
    pub async fn join_next(&mut self, reader: &mut WindowReader, outlet: &mut Outlet) -> Result<Option<Joined>> {
        let window = match reader.next(&self.task, &self.build, self.window_rows(), outlet).await? {
            Next::Window(window) => window,
            Next::End => return Ok(None),
            Next::KeyError(error) if !Arc::ptr_eq(&self.build.keyed.condition, &self.task.condition) => {
                return Err(error);
            }
            Next::KeyError(_) => {
                self.release_index().await;
                self.build = Arc::new(self.build.cautious(&self.task).await?);
                return Box::pin(self.join_next(reader, outlet)).await;
            }
        };
        let mut marks = vec![false; if self.task.leftovers(Side::Right).is_some() { window.rows } else { 0 }];
        if self.prefilter_decides() {
            for (chunk, selection) in window.chunks.iter().zip(&window.selections) {
                selection.write_flags(&mut marks[chunk.rows()]);
            }
        } else if window.survivors > 0 {
            self.task.metrics.input_rows.add(window.survivors);
            let found = self.join(&window, &mut marks, &reader.memory, outlet).await?;
            self.density = Some(found as f64 / window.survivors as f64);
        }
        Ok(Some(Joined { window, marks }))
    }

    /// Which left rows matched; empty if the join type does not ask.
    pub async fn finish(mut self) -> Vec<bool> {
        self.release_index().await;
        self.left_marks
    }

    async fn release_index(&mut self) {
        if let Some((indexed, marks)) = self.left_index.take() {
            indexed.rows.restore_marks(&marks, &mut self.left_marks).await;
        }
    }

    /// How many rows the next window should hold. One means a single batch.
    fn window_rows(&self) -> usize {
        let (task, left_rows) = (&self.task, self.build.rows);
        let rows = match task.asking_side(&self.build.keyed.condition) {
            _ if task.endless || task.emits_pairs_in_order() || self.scans(left_rows) || self.prefilter_decides() => 1,
            Some(Side::Left) => rows_per_pass(task, left_rows),
            _ if left_rows >= WINDOW_ROWS || task.may_sweep() => probe_batch_rows(task, left_rows),
            _ if self.is_dense() => WINDOW_ROWS,
            // Enough to notice that the whole input is tiny.
            _ => task.batch_size() / 8 + 1,
        };
        rows.min(task.window_limit)
    }

    /// Whether a right row only needs some match, and has one if it passes the pre-filter:
    /// the left row with the most favourable key is then the same for every inequality.
    fn prefilter_decides(&self) -> bool {
        let condition = &self.build.keyed.condition;
        self.task.wanted(condition, Side::Right) == Wanted::Any
            && !condition.has_equalities()
            && (condition.inequalities.len() == 1 || self.build.rows == 1)
    }

    fn scans(&self, probes: usize) -> bool {
        probes <= MAX_SCAN_PROBES && !self.build.keyed.condition.has_equalities()
    }

    /// Whether runs over the left side would be many, yet too short to be sliced.
    fn is_dense(&self) -> bool {
        self.task.summary.is_none()
            && self.build.rows < self.task.batch_size()
            && self.density.is_some_and(|density| density >= DENSE_MATCHES)
    }

    fn method(&mut self, window: &Window) -> Method {
        if self.task.emits_pairs_in_order() {
            return Method::Index(Side::Left);
        }
        let scanned = match self.scans(self.build.rows) {
            true => Some(Side::Right),
            false => (window.is_whole_input && self.scans(window.survivors)).then_some(Side::Left),
        };
        let must_probe = self.task.summary.as_ref().and_then(|summary| summary.probing);
        scanned
            .filter(|&side| Some(side) != must_probe)
            .map_or_else(|| Method::Index(self.side_to_index(window)), Method::Scan)
    }

    fn side_to_index(&mut self, window: &Window) -> Side {
        let (build, condition) = (&self.build, &self.build.keyed.condition);
        if let Some(side) = self.task.asking_side(condition) {
            return side.other();
        }
        let right_is_longer = window.survivors >= 2 * build.rows;
        let right_is_small = window.is_whole_input && window.survivors * 4 * build.sharing <= build.rows;
        let surviving_share = |extent: Extent| {
            let step = build.keyed.chunks.len().div_ceil(4);
            let chunks = || build.keyed.chunks.iter().step_by(step).map(|chunk| &chunk.keys);
            let survivors: usize = chunks().map(|keys| Selection::within(keys, &extent).count()).sum();
            survivors as f64 / chunks().map(|keys| keys.rows).sum::<usize>() as f64
        };
        // Each partition would pass over all the left side, where together they sort it just once.
        if right_is_small && surviving_share(window.reach(condition)) * build.sharing as f64 <= 2.0 {
            return Side::Right;
        }
        if right_is_longer && self.density.is_none() {
            let blocks = Sides { left: key_blocks(&build.keyed.chunks), right: key_blocks(&window.chunks) };
            let rate = PairSample::new(&condition.inequalities, &blocks.left, &blocks.right).match_rate();
            self.density = Some(rate * build.rows as f64 / build.keyed.encoders.groups().unwrap_or(1) as f64);
        }
        if right_is_longer && self.is_dense() { Side::Right } else { Side::Left }
    }

    /// Returns the number of matches, where it is known.
    async fn join(
        &mut self,
        window: &Window,
        right_marks: &mut [bool],
        window_memory: &Memory,
        outlet: &mut Outlet,
    ) -> Result<usize> {
        let (task, build, method) = (Arc::clone(&self.task), Arc::clone(&self.build), self.method(window));
        let selections = match method {
            Method::Index(Side::Left) => Vec::new(),
            _ => self.prefilter_left(window, outlet).await,
        };
        let left = Selected { chunks: &build.keyed.chunks, selections: &selections, marks: &mut self.left_marks };
        let right = Selected { chunks: &window.chunks, selections: &window.selections, marks: right_marks };
        let mut step =
            Step { task: &task, condition: &build.keyed.condition, matches: &mut self.matches, outlet, found: 0 };
        match method {
            Method::Index(Side::Left) => {
                let (indexed, marks) = match &mut self.left_index {
                    Some(known) => known,
                    unknown => {
                        let indexed = build.index(&task, window).await?;
                        unknown.insert((Arc::clone(&indexed), indexed.rows.new_marks()))
                    }
                };
                step.probe(indexed, marks, right).await?;
            }
            _ if selections.iter().all(|selection| selection.count() == 0) => {}
            Method::Index(Side::Right) => {
                let indexed = Arc::new(build.index_window(&task, window, window_memory).await?);
                let mut marks = indexed.rows.new_marks();
                step.probe(&indexed, &mut marks, left).await?;
                indexed.rows.restore_marks(&marks, right.marks).await;
            }
            Method::Scan(Side::Left) => step.scan(Side::Left, left, right).await?,
            Method::Scan(Side::Right) => step.scan(Side::Right, right, left).await?,
        }
        Ok(step.found)
    }

    /// The left rows that can match in this window, and still need to.
    async fn prefilter_left(&mut self, window: &Window, outlet: &mut Outlet) -> Vec<Selection> {
        let (task, build, condition) = (&self.task, &self.build, &self.build.keyed.condition);
        // A few left rows are compared at less cost than that of the window's min and max.
        let reach =
            if self.scans(build.rows) { Extent::full(condition.keys.left.len()) } else { window.reach(condition) };
        let answered =
            if task.wanted(condition, Side::Left) == Wanted::Any { &mut self.left_marks[..] } else { &mut [] };
        let mut selections = Vec::with_capacity(build.keyed.chunks.len());
        for chunk in build.keyed.chunks.iter() {
            let mut selection = task.metrics.time(Phase::Prefilter, || Selection::within(&chunk.keys, &reach));
            if window.is_whole_input {
                task.metrics.prefiltered_rows.add((chunk.keys.rows - selection.count()) / build.sharing);
            }
            selection.remove(marks_of(answered, chunk.rows()));
            selections.push(selection);
            outlet.yield_if_due().await;
        }
        selections
    }
}
