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
