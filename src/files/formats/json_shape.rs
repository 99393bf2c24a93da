//! Infers the Arrow type of JSON values, as the narrowest that keeps all of them whole.
//!
//! ```text
//! values under one key             type
//! 1, 2.5                           Float64
//! 1, 9223372036854775809           Decimal128(38, 0)
//! {"x": 1}, {"y": [true]}          Struct(x: Int64, y: List(Boolean))
//! {"x": 1}, "none"                 Utf8, with the object as its JSON text
//! ```

use std::collections::{BTreeMap, HashMap};

use arrow::datatypes::{DataType, Field, Fields};
use serde_json::value::RawValue;

/// Values that are nested deeper are an error, as in `serde_json`.
const MAX_DEPTH: usize = 128;
const MAX_DIGITS: u8 = 38;

/// The members of an object, whose values are still text. Parsing a number would round a long one.
pub type Members<'a> = BTreeMap<String, &'a RawValue>;

/// What the values so far have in common. Of two kinds of numbers, the later variant holds both.
#[derive(Debug, Clone, Default, PartialEq)]
pub enum Shape {
    #[default]
    Null,
    Boolean,
    Integer,
    LongInteger,
    Float,
    Text,
    /// Values of several kinds, or integers of too many digits. They are read as text.
    Mixed,
    List(Box<Shape>),
    Object(ObjectShape),
}

/// The shape under each key, and the key's rank by first appearance.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct ObjectShape(HashMap<String, (usize, Shape)>);

impl ObjectShape {
    /// Extends the shape to cover an object at this `depth`. Returns whether it has changed.
    pub fn widen(&mut self, members: &Members, depth: usize) -> serde_json::Result<bool> {
        let mut has_changed = false;
        for (key, value) in members {
            if !self.0.contains_key(key) {
                self.0.insert(key.clone(), (self.0.len(), Shape::Null));
                has_changed = true;
            }
            has_changed |= self.0.get_mut(key).map_or(Ok(false), |(_, shape)| shape.widen(value, depth + 1))?;
        }
        Ok(has_changed)
    }

    pub fn get(&self, key: &str) -> Option<&Shape> {
        self.0.get(key).map(|(_, shape)| shape)
    }

    /// The keys and their shapes, in the order of first appearance.
    pub fn members(&self) -> impl Iterator<Item = (&String, &Shape)> {
        let ranked = BTreeMap::from_iter(self.0.iter().map(|(key, (rank, shape))| (*rank, (key, shape))));
        ranked.into_values()
    }

    pub fn fields(&self) -> Fields {
        self.members().map(|(key, shape)| Field::new(key, shape.data_type(), true)).collect()
    }
}

impl Shape {
    fn widen(&mut self, value: &RawValue, depth: usize) -> serde_json::Result<bool> {
        if depth > MAX_DEPTH {
            return Err(serde_json::Error::io(std::io::Error::other("it is nested too deeply")));
        }
        let (text, was_null) = (value.get(), *self == Self::Null);
        let own = match (text.as_bytes()[0], &mut *self) {
            (b'n', _) | (_, Self::Mixed) => return Ok(false),
            (b'{', Self::Object(members)) => return members.widen(&serde_json::from_str(text)?, depth),
            (b'[', Self::List(item)) => {
                let items = serde_json::from_str::<Vec<&RawValue>>(text)?;
                return items.into_iter().try_fold(false, |changed, value| Ok(item.widen(value, depth + 1)? | changed));
            }
            (first @ (b'{' | b'['), _) if was_null => {
                *self = if first == b'{' { Self::Object(ObjectShape::default()) } else { Self::List(Box::default()) };
                return self.widen(value, depth).map(|_| true);
            }
            (b'{' | b'[', _) => Self::Mixed,
            (b'"', _) => Self::Text,
            (b't' | b'f', _) => Self::Boolean,
            _ if text.contains(['.', 'e', 'E']) => Self::Float,
            _ if text.parse::<i64>().is_ok() => Self::Integer,
            (_, Self::Float) => Self::Float,
            _ if text.trim_start_matches('-').len() <= MAX_DIGITS.into() => Self::LongInteger,
            _ => Self::Mixed,
        };
        let rank =
            |shape: &Self| [Self::Integer, Self::LongInteger, Self::Float].iter().position(|number| number == shape);
        *self = match rank(self).zip(rank(&own)) {
            _ if own == *self => return Ok(false),
            Some((known, new)) if new < known => return Ok(false),
            None if !was_null => Self::Mixed,
            _ => own,
        };
        Ok(true)
    }

    pub fn data_type(&self) -> DataType {
        match self {
            Self::Null => DataType::Null,
            Self::Boolean => DataType::Boolean,
            Self::Integer => DataType::Int64,
            Self::LongInteger => DataType::Decimal128(MAX_DIGITS, 0),
            Self::Float => DataType::Float64,
            Self::Text | Self::Mixed => DataType::Utf8,
            Self::List(item) => DataType::new_list(item.data_type(), true),
            Self::Object(members) => DataType::Struct(members.fields()),
        }
    }

    /// Whether some part is `Mixed`, which DataFusion's reader rejects.
    pub fn has_mixed(&self) -> bool {
        match self {
            Self::List(item) => item.has_mixed(),
            Self::Object(members) => members.0.values().any(|(_, shape)| shape.has_mixed()),
            shape => *shape == Self::Mixed,
        }
    }
}
