//! The order that the rows of each output partition must have.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeptOrder {
    None,
    /// That of the right input.
    Right,
    /// That of the right input, and for the matches of one right row, that of the left input.
    RightThenLeft,
}
