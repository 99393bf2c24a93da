//! What a join produces from its matches.

use std::sync::Arc;

use datafusion::common::JoinType;

use super::fusion::Fusion;
use super::group::GroupJoin;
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
    /// The aggregates or the top k of each group of outer rows. Only a plan node has this mode. When it runs, it finds
    /// its matches in one of the others.
    Group(Arc<GroupJoin>),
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
        match self {
            Self::TopK(top_k) => Some(top_k),
            _ => self.group()?.top_k().map(|top_k| &top_k.search),
        }
    }

    pub fn group(&self) -> Option<&Arc<GroupJoin>> {
        if let Self::Group(group) = self { Some(group) } else { None }
    }

    /// Whether each right row has to meet all its matches in one place, so that a cluster must not split those up.
    #[cfg(feature = "distributed")]
    pub fn needs_matches_together(&self) -> bool {
        matches!(self, Self::TopK(_) | Self::Group(_))
    }

    /// Whether the output has the columns of the join that was replaced, and no others.
    pub fn emits_joined_rows(&self) -> bool {
        self.fusion().is_none() && self.group().is_none_or(|group| group.emits_joined_rows())
    }
}
