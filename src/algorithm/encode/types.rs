//! The types that can be keys.

use arrow::datatypes::DataType;

/// The type that values of `data_type` are compared as: dictionaries compare by value.
pub fn value_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => values,
        other => other,
    }
}

pub fn is_key_type(data_type: &DataType) -> bool {
    use DataType::*;
    let values = value_type(data_type);
    values.is_primitive()
        || matches!(
            values,
            Boolean | Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView | FixedSizeBinary(_)
        )
}

/// Whether inequalities can have keys of this type. Those of a tuple are its ranks.
pub fn is_ordered_type(data_type: &DataType) -> bool {
    match data_type {
        DataType::Struct(fields) => {
            let is_plain = |own: &DataType| own == value_type(own) && is_ordered_type(own);
            !fields.is_empty() && fields.iter().all(|field| is_plain(field.data_type()))
        }
        other => is_key_type(other),
    }
}
