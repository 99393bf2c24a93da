//! The partitioning of a range shuffle: which buckets a row goes to, and which task joins each bucket.
//!
//! The split points divide the values into cells (see `Cells`), and consecutive cells form a `RangePartition`. That
//! usually has one *bucket*: a set of rows that one task joins with each other. A skewed value has several, and is
//! joined by fragment and replicate: each row of one side goes to one of the buckets, and each row of the other to all.
//!
//! ```text
//! split points [7], two tasks
//!
//! range partition   cells     shares              a row of the fragmented side   a row of the other side
//! below 7           0         [B0]                B0                             B0
//! exactly 7         1         [B1, B1, B1, B2]    B1 three times in four         B1 and B2
//! above 7           2 and 3   [B3]                B3                             B3
//! ```
//!
//! `datafusion-distributed` shuffles only by hash. So the bucket numbers are found by trial, such that `B0` and `B1`
//! hash to task 0, and `B2` and `B3` to task 1.

use std::sync::Arc;

use arrow::array::{ArrayRef, UInt32Array};
use datafusion::common::hash_utils::create_hashes;
use datafusion::common::{Result, ScalarValue};
use datafusion::physical_plan::repartition::REPARTITION_RANDOM_STATE;

use super::interval_keys::IntervalKeys;
use crate::side::Side;

/// How many tasks a join runs as, and how many partitions each has.
#[derive(Debug, Clone, Copy)]
pub struct Cluster {
    pub tasks: usize,
    pub partitions: usize,
}

impl Cluster {
    /// The task to which a hash shuffle on `keys` sends each row. This mirrors `datafusion-distributed`.
    pub fn tasks_of(self, keys: &[ArrayRef], rows: usize) -> Result<Vec<usize>> {
        // The hash picks one of the partitions of all tasks, and each task has a consecutive run of those.
        let mut hashes = vec![0; rows];
        create_hashes(keys, REPARTITION_RANDOM_STATE.random_state(), &mut hashes)?;
        Ok(hashes
            .into_iter()
            .map(|hash| (hash % (self.tasks * self.partitions) as u64) as usize / self.partitions)
            .collect())
    }
}

/// A range partitioning that both inputs of a join share.
#[derive(Debug)]
pub struct Routing {
    /// The rows' intervals. `None` for a fragment-and-replicate join, whose only range partition has all rows.
    pub intervals: Option<IntervalKeys>,
    /// In ascending order.
    pub split_points: Vec<ScalarValue>,
    /// In ascending order. The first starts at cell 0.
    pub ranges: Vec<RangePartition>,
}

/// The cells from `first_cell` up to the next range partition, and the buckets that their rows go to.
#[derive(Debug, Clone)]
pub struct RangePartition {
    pub first_cell: u32,
    /// The bucket for each equal share of the fragmented side's rows. There are several only for a skewed value.
    /// Repeats of a bucket are adjacent.
    pub shares: Vec<u32>,
    /// Each row of this side goes to one of the buckets, and each row of the other to all of them.
    pub fragmented: Side,
}

impl RangePartition {
    /// The distinct buckets.
    pub fn buckets(&self) -> impl Iterator<Item = u32> {
        self.shares.chunk_by(|a, b| a == b).map(|equal| equal[0])
    }
}

impl Routing {
    /// Takes `ranges` whose shares are task numbers, and replaces those with unique buckets that hash to these tasks.
    pub fn new(
        intervals: Option<IntervalKeys>,
        split_points: Vec<ScalarValue>,
        mut ranges: Vec<RangePartition>,
        cluster: Cluster,
    ) -> Result<Self> {
        let mut next = 0;
        for equal in ranges.iter_mut().flat_map(|range| range.shares.chunk_by_mut(|a, b| a == b)) {
            while cluster.tasks_of(&[Arc::new(UInt32Array::from(vec![next]))], 1)? != [equal[0] as usize] {
                next += 1;
            }
            equal.fill(next);
            next += 1;
        }
        Ok(Self { intervals, split_points, ranges })
    }

    /// Fragment and replicate: every task gets all rows of `side`, and a share of the other side.
    pub fn replicating(side: Side, cluster: Cluster) -> Result<Self> {
        let range =
            RangePartition { first_cell: 0, shares: (0..cluster.tasks as u32).collect(), fragmented: side.other() };
        Self::new(None, Vec::new(), vec![range], cluster)
    }

    /// A routing with a single bucket, for `EXPLAIN`, which takes no sample.
    pub fn without_split_points(intervals: IntervalKeys) -> Self {
        let range = RangePartition { first_cell: 0, shares: vec![0], fragmented: Side::Right };
        Self { intervals: Some(intervals), split_points: Vec::new(), ranges: vec![range] }
    }

    /// Whether a row of `side` may overlap several range partitions.
    pub fn may_span(&self, side: Side) -> bool {
        self.intervals.as_ref().is_some_and(|intervals| !intervals.is_point[side])
    }

    /// Whether a row of `side` may go to several buckets, because of its interval or because of skew.
    pub fn may_replicate(&self, side: Side) -> bool {
        self.may_span(side) || self.ranges.iter().any(|range| range.fragmented != side && range.buckets().count() > 1)
    }
}

/// The index of the range partition that contains `cell`.
pub fn range_of(ranges: &[RangePartition], cell: u32) -> usize {
    ranges.partition_point(|range| range.first_cell <= cell).saturating_sub(1)
}
