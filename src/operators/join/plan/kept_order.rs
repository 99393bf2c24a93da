//! The input order that a join has to preserve in each output partition.

/// DataFusion's hash join keeps the order of its probe side, and the plan above may rely on that.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeptOrder {
    /// Rows may come in any order.
    None,
    /// The order of the right input. In a merge, and in a group join with aggregates, it is that of the outer input.
    Right,
    /// The order of the right input, and among the matches of one right row, that of the left input.
    RightThenLeft,
}
