//! The position of the rule in DataFusion's list of physical optimizer rules.

/// How far DataFusion's planning has come when the rule runs, which decides what a rewrite may change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// Put before `EnsureRequirements` by `PrefapRule::install`. A rewrite may change partitioning and order, since
    /// later rules adapt the plan. The `FinishingRule` runs after those.
    Early,
    /// Added by the user at a point where sorts are still to be placed. No `FinishingRule` follows.
    Midway,
    /// Repartitions and sorts are settled, so a new node has to keep the partitioning and order of the old one.
    Late,
}
