//! Copies the columns of one side into a new row order, and maps match flags back to the input order.
//!
//! In index order, a run of matches is a contiguous range of each column, which can be sliced or copied whole. Probes
//! that are sorted before a search are arranged in the same way.
//!
//! ```text
//! input      30 10 20
//! arranged   10 20 30     origins 1 2 0
//! flags       T  F  F     in input order: F T F
//! ```

use datafusion::common::Result;

use crate::algorithm::parallel::jobs::JOB_ROWS;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::permutation::Permutation;
use crate::condition::disjunct::Disjunct;
use crate::operators::batches::yield_timer::YieldTimer;
use crate::operators::join::definition::JoinDefinition;
use crate::operators::join::read::keyed_batch::KeyedBatch;
use crate::output::columns::Columns;
use crate::side::Side;

/// The rows of several batches in a new order, with one array for each column that is read after a match.
#[derive(Debug)]
pub struct ArrangedRows {
    pub columns: Columns,
    /// The position that each row had in its chunk. Empty unless match flags or a kept order need it.
    pub origins: Vec<u32>,
    needs_marks: bool,
}

impl ArrangedRows {
    pub fn new(
        join: &JoinDefinition,
        disjunct: &Disjunct,
        side: Side,
        batches: &[KeyedBatch],
        order: &Permutation,
        threads: &Threads,
    ) -> Result<Self> {
        let records: Vec<_> = batches.iter().map(|keyed| &keyed.batch).collect();
        let columns = Columns::arranged(&records, &join.carried_columns(disjunct, side), order, threads)
            .map_err(|error| error.context("cannot hold a column of the join's input as one array"))?;
        let origins = match join.needs_origins(side) {
            true => {
                order.arrange(&|batch: usize| move |row: usize| (batches[batch].first_row + row) as u32, threads)?
            }
            false => Vec::new(),
        };
        Ok(Self { columns, origins, needs_marks: join.unpaired_rows(side).is_some() })
    }

    /// A cleared match flag for each row, or none if the join type does not need them.
    pub fn new_marks(&self) -> Vec<bool> {
        vec![false; if self.needs_marks { self.origins.len() } else { 0 }]
    }

    /// Merges `marks`, which are in the arranged order, into `by_origin`, which is in input order.
    pub async fn restore_marks(&self, marks: &[bool], by_origin: &mut [bool]) {
        let mut timer = YieldTimer::default();
        for (origins, marks) in self.origins.chunks(JOB_ROWS).zip(marks.chunks(JOB_ROWS)) {
            origins.iter().zip(marks).for_each(|(&origin, &mark)| by_origin[origin as usize] |= mark);
            timer.yield_if_due().await;
        }
    }
}
