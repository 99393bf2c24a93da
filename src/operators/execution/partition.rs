//! One output partition, from its inputs to its last row.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::StreamExt;

use super::build::Build;
use super::joiner::{Joined, Joiner};
use super::marks::{SharedMatches, to_bits};
use super::task::Task;
use super::window::WindowReader;
use crate::operators::support::outlet::Outlet;
use crate::output::leftovers::Leftovers;
use crate::output::side::Side;

/// A left side that fits in memory.
pub struct InMemory {
    build: Arc<Build>,
    matches: Option<SharedMatches>,
}

impl InMemory {
    pub fn new(task: &Task, build: Build) -> Self {
        let matches = task.leftovers(Side::Left).map(|_| SharedMatches::new(build.rows, build.sharing));
        Self { build: Arc::new(build), matches }
    }

    /// Joins one partition of the right side.
    pub async fn join(
        &self,
        task: &Arc<Task>,
        mut right: SendableRecordBatchStream,
        outlet: &mut Outlet,
    ) -> Result<()> {
        let mut joiner = Joiner::new(Arc::clone(task), Arc::clone(&self.build));
        if self.build.matches_nothing() && !Leftovers::keep_unmatched(task.join_type, Side::Right) {
            // None of its rows is needed, but other partitions may wait for it to start.
            drop(futures::poll!(right.next()));
            drop(right);
        } else {
            let mut reader = WindowReader::new(task, right);
            while let Some(Joined { window, marks }) = joiner.join_next(&mut reader, outlet).await? {
                for chunk in window.chunks.iter().filter(|_| !marks.is_empty()) {
                    task.send_leftovers(Side::Right, &chunk.batch, &to_bits(&marks[chunk.rows()]), outlet).await?;
                }
                if task.endless {
                    outlet.flush().await?;
                }
            }
        }

        let Some(matches) = &self.matches else { return Ok(()) };
        matches.add(0, &joiner.finish().await);
        if let Some(matched) = matches.finish_partition() {
            for chunk in self.build.keyed.chunks.iter() {
                let matched = matched.slice(chunk.first_row, chunk.keys.rows);
                task.send_leftovers(Side::Left, &chunk.batch, &matched, outlet).await?;
            }
        }
        Ok(())
    }
}
