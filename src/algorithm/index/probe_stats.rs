//! Counts the work of a search, for the join's metrics and to decide when to yield.

/// A search pauses after comparing this many pairs, which is about a millisecond of work.
pub const PAIRS_PER_STEP: u64 = 1 << 20;

/// How much work finding the matches took.
#[derive(Debug, Default, Clone, Copy)]
pub struct ProbeStats {
    /// Pairs in the buckets that min and max could not rule out.
    pub candidate_pairs: u64,
    /// Pairs whose keys were compared.
    pub compared_pairs: u64,
}

impl ProbeStats {
    /// Whether a step has run so long that its caller should get a chance to yield.
    #[inline(always)]
    pub fn is_due_to_pause(&self) -> bool {
        self.compared_pairs >= PAIRS_PER_STEP
    }
}
