//! Says which Arrow types can be encoded as keys.

use arrow::datatypes::DataType;

/// The type that values of `data_type` are compared as: dictionaries compare by value.
pub fn value_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => values,
        other => other,
    }
}

/// Whether all values of `data_type` take the same few bytes.
pub fn is_fixed_width(data_type: &DataType) -> bool {
    data_type.is_primitive() || *data_type == DataType::Boolean
}

/// Whether `data_type` is a scalar type that can be encoded, or a dictionary of one.
pub fn is_key_type(data_type: &DataType) -> bool {
    use DataType::*;
    let values = value_type(data_type);
    values.is_primitive()
        || matches!(
            values,
            Boolean | Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView | FixedSizeBinary(_)
        )
}

/// Whether the operands of an inequality can have this type: a key type, or a struct (a tuple) of such types without
/// dictionaries. Tuples are encoded by rank.
pub fn is_ordered_type(data_type: &DataType) -> bool {
    match data_type {
        DataType::Struct(fields) => {
            let is_plain = |field_type: &DataType| field_type == value_type(field_type) && is_ordered_type(field_type);
            !fields.is_empty() && fields.iter().all(|field| is_plain(field.data_type()))
        }
        other => is_key_type(other),
    }
}
