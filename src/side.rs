//! Names the two inputs of a join, and holds a value for each.

use std::ops::{Index, IndexMut};

use datafusion::common::{JoinSide, JoinType};

/// An input of a join. Unlike DataFusion's `JoinSide`, it has no third case.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Side {
    /// The build side, which is collected in memory.
    Left,
    /// The probe side, which is streamed.
    Right,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Left, Self::Right];

    /// Converts DataFusion's `JoinSide`. Returns `None` for the column of a mark join, which comes from neither input.
    pub fn of(side: JoinSide) -> Option<Self> {
        match side {
            JoinSide::Left => Some(Self::Left),
            JoinSide::Right => Some(Self::Right),
            JoinSide::None => None,
        }
    }

    pub fn other(self) -> Self {
        match self {
            Self::Left => Self::Right,
            Self::Right => Self::Left,
        }
    }

    /// Whether the join may pad this side with NULLs, or has none of its columns at all.
    /// If not, a filter on this side's columns works below the join as it does above.
    pub fn is_optional_in(self, join_type: JoinType) -> bool {
        use JoinType::*;
        match self {
            Self::Left => matches!(join_type, Right | Full | RightSemi | RightAnti | RightMark),
            Self::Right => Self::Left.is_optional_in(join_type.swap()),
        }
    }
}

impl From<Side> for JoinSide {
    fn from(side: Side) -> Self {
        if side == Side::Left { Self::Left } else { Self::Right }
    }
}

/// One value for each input.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Sides<T> {
    pub left: T,
    pub right: T,
}

impl<T> Sides<T> {
    pub fn from_fn(mut value: impl FnMut(Side) -> T) -> Self {
        Self { left: value(Side::Left), right: value(Side::Right) }
    }

    pub fn try_from_fn<E>(mut value: impl FnMut(Side) -> Result<T, E>) -> Result<Self, E> {
        Ok(Self { left: value(Side::Left)?, right: value(Side::Right)? })
    }

    /// Puts `value` on `side`, and `other` on the other side.
    pub fn with(side: Side, value: T, other: T) -> Self {
        match side {
            Side::Left => Self { left: value, right: other },
            Side::Right => Self { left: other, right: value },
        }
    }
}

impl<T> Index<Side> for Sides<T> {
    type Output = T;

    fn index(&self, side: Side) -> &T {
        match side {
            Side::Left => &self.left,
            Side::Right => &self.right,
        }
    }
}

impl<T> IndexMut<Side> for Sides<T> {
    fn index_mut(&mut self, side: Side) -> &mut T {
        match side {
            Side::Left => &mut self.left,
            Side::Right => &mut self.right,
        }
    }
}
