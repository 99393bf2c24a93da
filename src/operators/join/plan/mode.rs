//! What a join produces from its matches.

use std::sync::Arc;

use datafusion::common::JoinType;

use super::fusion::Fusion;
use super::top_k::TopK;
use crate::output::aggregates::fused::FusedAggregate;
use crate::output::unpaired_rows::is_existence_join;

/// The optimizer picks the mode. In each, the join type still says what becomes of the rows without a match.
#[derive(Debug, Clone)]
pub enum JoinMode {
    /// An output row for each match, as in an inner or outer join.
    Pairs,
    /// Only whether a row has a match, as in a semi, anti or mark join. Its search can stop at the first one.
    Existence,
    /// The states of the partial aggregate that stood above the join, computed without listing the pairs.
    Aggregates(Fusion),
    /// The first few matches of each right row, in some order of the left rows.
    TopK(Arc<TopK>),
}

impl JoinMode {
    /// The mode of a join that does no more than DataFusion's join of this type.
    pub fn plain(join_type: JoinType) -> Self {
        if is_existence_join(join_type) { Self::Existence } else { Self::Pairs }
    }

    pub fn fusion(&self) -> Option<&Fusion> {
        if let Self::Aggregates(fusion) = self { Some(fusion) } else { None }
    }

    pub fn aggregate(&self) -> Option<&Arc<FusedAggregate>> {
        self.fusion().map(|fusion| &fusion.aggregate)
    }

    pub fn top_k(&self) -> Option<&Arc<TopK>> {
        if let Self::TopK(top_k) = self { Some(top_k) } else { None }
    }
}
