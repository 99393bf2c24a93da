//! The rows of one side in a new order.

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

#[derive(Debug)]
pub struct ArrangedRows {
    pub columns: Columns,
    /// The number that each row had among the batches, if the join has to know.
    pub origins: Vec<u32>,
    is_marked: bool,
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
        Ok(Self { columns, origins, is_marked: join.unpaired_rows(side).is_some() })
    }

    /// One unset mark for each row, or none if marks are not needed.
    pub fn new_marks(&self) -> Vec<bool> {
        vec![false; if self.is_marked { self.origins.len() } else { 0 }]
    }

    /// Carries marks over from this order to that of the batches.
    pub async fn restore_marks(&self, marks: &[bool], by_origin: &mut [bool]) {
        let mut timer = YieldTimer::default();
        for (origins, marks) in self.origins.chunks(JOB_ROWS).zip(marks.chunks(JOB_ROWS)) {
            origins.iter().zip(marks).for_each(|(&origin, &mark)| by_origin[origin as usize] |= mark);
            timer.yield_if_due().await;
        }
    }
}
