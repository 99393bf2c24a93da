//! Which buckets a row goes to, and which task joins each bucket.

use std::sync::Arc;

use arrow::array::{ArrayRef, UInt32Array};
use datafusion::common::hash_utils::create_hashes;
use datafusion::common::{Result, ScalarValue};
use datafusion::physical_plan::repartition::REPARTITION_RANDOM_STATE;

use super::enclosure::Enclosure;
use crate::side::Side;

/// The tasks of a join.
#[derive(Debug, Clone, Copy)]
pub struct Cluster {
    pub tasks: usize,
    /// In each task.
    pub partitions: usize,
}

impl Cluster {
    /// Where the engine's shuffle takes each row.
    pub fn tasks_of(self, keys: &[ArrayRef], rows: usize) -> Result<Vec<usize>> {
        let mut hashes = vec![0; rows];
        create_hashes(keys, REPARTITION_RANDOM_STATE.random_state(), &mut hashes)?;
        Ok(hashes
            .into_iter()
            .map(|hash| (hash % (self.tasks * self.partitions) as u64) as usize / self.partitions)
            .collect())
    }
}

#[derive(Debug)]
pub struct Routing {
    /// Without one, all rows are in the first zone.
    pub enclosure: Option<Enclosure>,
    pub cuts: Vec<ScalarValue>,
    /// In order, from the first zone on.
    pub stretches: Vec<Stretch>,
}

/// The zones up to the next stretch. Most have one bucket, and a value that is too common for one task has several.
#[derive(Debug, Clone)]
pub struct Stretch {
    pub first_zone: u32,
    /// The bucket of each equal share of the dealt rows. Equal ones are adjacent.
    pub shares: Vec<u32>,
    /// Each row of this side goes to one of the buckets, and each row of the other to all of them.
    pub dealt: Side,
}

impl Stretch {
    pub fn buckets(&self) -> impl Iterator<Item = u32> {
        self.shares.chunk_by(|a, b| a == b).map(|equal| equal[0])
    }
}

impl Routing {
    /// Takes `stretches` with tasks for buckets, and gives each bucket a number that the engine shuffles to its task.
    pub fn new(
        enclosure: Option<Enclosure>,
        cuts: Vec<ScalarValue>,
        mut stretches: Vec<Stretch>,
        cluster: Cluster,
    ) -> Result<Self> {
        let mut next = 0;
        for equal in stretches.iter_mut().flat_map(|stretch| stretch.shares.chunk_by_mut(|a, b| a == b)) {
            while cluster.tasks_of(&[Arc::new(UInt32Array::from(vec![next]))], 1)? != [equal[0] as usize] {
                next += 1;
            }
            equal.fill(next);
            next += 1;
        }
        Ok(Self { enclosure, cuts, stretches })
    }

    /// Every task gets all rows of `side`, and a share of the other.
    pub fn copying(side: Side, cluster: Cluster) -> Result<Self> {
        let stretch = Stretch { first_zone: 0, shares: (0..cluster.tasks as u32).collect(), dealt: side.other() };
        Self::new(None, Vec::new(), vec![stretch], cluster)
    }

    /// What there is before the sample.
    pub fn uncut(enclosure: Enclosure) -> Self {
        let stretch = Stretch { first_zone: 0, shares: vec![0], dealt: Side::Right };
        Self { enclosure: Some(enclosure), cuts: Vec::new(), stretches: vec![stretch] }
    }

    /// Whether a row of `side` may lie in several stretches.
    pub fn may_span(&self, side: Side) -> bool {
        self.enclosure.as_ref().is_some_and(|enclosure| !enclosure.is_point[side])
    }

    pub fn may_copy(&self, side: Side) -> bool {
        self.may_span(side) || self.stretches.iter().any(|own| own.dealt != side && own.buckets().count() > 1)
    }
}

/// The position of the stretch that has `zone`.
pub fn stretch_of(stretches: &[Stretch], zone: u32) -> usize {
    stretches.partition_point(|stretch| stretch.first_zone <= zone).saturating_sub(1)
}
