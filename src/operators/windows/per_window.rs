//! A bounded plan of a join and an aggregate, which runs once for each window.
//!
//! `optimizer/window_aggregate.rs` builds it.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_plan::execute_stream;

use crate::operators::batches::source::{plan_of, stream_of};
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// A join and the aggregate above it, each of whose groups lies within one window.
#[derive(Debug)]
pub struct PerWindowAggregate {
    pub plan: Plan,
    /// The placeholder scans in `plan`, which `run` replaces with a window's rows.
    pub leaves: Sides<Plan>,
    /// The output columns that are window keys.
    pub keys: Vec<PhysicalSortExpr>,
}

impl PerWindowAggregate {
    pub fn run(&self, mut rows: Sides<Vec<RecordBatch>>, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let fill = |node: Plan| match Side::BOTH.into_iter().find(|&side| Arc::ptr_eq(&node, &self.leaves[side])) {
            Some(side) => plan_of(stream_of(&node.schema(), std::mem::take(&mut rows[side]))).map(Transformed::yes),
            None => Ok(Transformed::no(node)),
        };
        execute_stream(Arc::clone(&self.plan).transform_up(fill)?.data, task)
    }
}
