//! Reserves keys beyond all values, for rows that satisfy an inequality always or never.
//!
//! This lets a condition such as `l.a IS NULL OR l.a <= r.b` run as one inequality. In `low <= high`, a row that always
//! matches must also match the other side's rows that otherwise never do, so the keys are laid out like this:
//!
//! ```text
//! key          MIN       MIN + 1    MIN + 2 ..= MAX - 2    MAX - 1    MAX
//! low side     always               values                 never
//! high side              never      values                            always
//! ```

use arrow::buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};

use crate::algorithm::Key;
use crate::algorithm::keys::range::KeyRange;

/// The keys that are left for values. The two at its ends stand for all values beyond them.
pub const VALUE_KEYS: KeyRange = KeyRange { min: Key::MIN + 2, max: Key::MAX - 2 };

/// How one side of an inequality gets its sentinel keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sentinels {
    /// Whether this side is the low one in `low <= high`.
    pub is_low: bool,
    /// Whether a row with a NULL key is kept, because it matches the other side's rows that always match.
    pub keeps_nulls: bool,
}

impl Sentinels {
    /// Gives sentinel keys to the rows in `always` and to the NULL rows that are kept, and clamps the other keys to
    /// `VALUE_KEYS`. Returns the keys, and a null buffer for the rows that can match nothing.
    pub fn apply(
        self,
        keys: ScalarBuffer<Key>,
        nulls: Option<NullBuffer>,
        always: Option<&BooleanBuffer>,
    ) -> (ScalarBuffer<Key>, Option<NullBuffer>) {
        let nulls = nulls.filter(|nulls| nulls.null_count() > 0);
        let (never, dropped) = if self.keeps_nulls { (nulls, None) } else { (None, nulls) };
        let dropped =
            dropped.map(|nulls| NullBuffer::new(always.map_or(nulls.inner().clone(), |always| always | nulls.inner())));
        if never.is_none() && always.is_none() && KeyRange::of_all(&keys).union(VALUE_KEYS) == VALUE_KEYS {
            return (keys, dropped);
        }
        let (always_key, never_key) = if self.is_low { (Key::MIN, Key::MAX - 1) } else { (Key::MAX, Key::MIN + 1) };
        let mut keys: Vec<Key> = keys.iter().map(|&key| key.clamp(VALUE_KEYS.min, VALUE_KEYS.max)).collect();
        never.iter().for_each(|never| (!never.inner()).set_indices().for_each(|row| keys[row] = never_key));
        always.iter().flat_map(|always| always.set_indices()).for_each(|row| keys[row] = always_key);
        (keys.into(), dropped)
    }
}
