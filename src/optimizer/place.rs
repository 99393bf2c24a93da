//! Where the rule stands among DataFusion's.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// Installed: later rules adapt the plan, and the `FinishingRule` follows them.
    Early,
    /// On its own, with sorts still to be placed.
    Midway,
    /// Nothing adapts the plan any more.
    Late,
}
