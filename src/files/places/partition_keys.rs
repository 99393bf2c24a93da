//! Hive partitioning: makes columns of the folders that are named `key=value`, and prunes files by them.
//!
//! A key is a number or a date if all of its values are, in the very spelling that those types are written in. So a
//! cast to text gives back the folder's name.
//!
//! ```text
//! month=9    month=10    month=__HIVE_DEFAULT_PARTITION__      BIGINT: 9, 10, NULL
//! zip=01234  zip=98765                                         text
//! day=20240301                                                 text
//! ```

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Fields, Schema};
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, Result, ScalarValue, plan_datafusion_err};
use datafusion::datasource::listing::helpers::expr_applicable_for_cols;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use percent_encoding::percent_decode_str;

use super::data_file::DataFile;
use crate::compat::null_partitions::HIVE_NULL;
use crate::files::given_options::quoted;

/// How other writers spell NULL. In a key of text, these are values.
const OTHER_NULLS: [&str; 3] = ["", "NULL", "null"];

/// A file, and its value for each key of its table.
pub type KeyedFile = (DataFile, Vec<ScalarValue>);

fn decoded(text: &str) -> Cow<'_, str> {
    percent_decode_str(text).decode_utf8().unwrap_or(text.into())
}

fn pairs(file: &DataFile) -> impl DoubleEndedIterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
    let pairs = file.folders.iter().filter_map(|folder| folder.split_once('='));
    pairs.filter(|(key, _)| !key.is_empty()).map(|(key, value)| (decoded(key), decoded(value)))
}

/// The value of `key` in the folders of `file`; `None` for NULL, and if no folder has that key.
fn text_of<'a>(file: &'a DataFile, key: &str) -> Option<Cow<'a, str>> {
    let exact = pairs(file).rfind(|(name, _)| name == key);
    let (_, value) = exact.or_else(|| pairs(file).rfind(|(name, _)| name.eq_ignore_ascii_case(key)))?;
    Some(value).filter(|value| !value.eq_ignore_ascii_case(HIVE_NULL))
}

/// The keys that the folders of `files` have, in the order of their first use.
pub fn key_names(files: &[DataFile]) -> Vec<String> {
    let mut names = Vec::<String>::new();
    for (key, _) in files.iter().flat_map(pairs) {
        names.extend(names.iter().all(|name| *name != key).then(|| key.into_owned()));
    }
    names
}

/// The column for the key `name`, with the type that its values in `files` allow.
pub fn key_field(name: &str, files: &[DataFile]) -> Field {
    let values = files.iter().filter_map(|file| text_of(file, name));
    let values = BTreeSet::from_iter(values.filter(|value| !OTHER_NULLS.contains(&value.as_ref())));
    // Dates in digits alone are compared by their start, as in `day >= '202403'`, which numbers would get wrong.
    let is_compact_date = |value: &Cow<str>| {
        let part = |range| value.get(range).and_then(|digits: &str| digits.parse().ok()).unwrap_or(0);
        [6, 8, 10].contains(&value.len()) && (1900..2100).contains(&part(0..4)) && (1..=12).contains(&part(4..6))
    };
    let is_text = values.iter().all(|value| is_compact_date(value) && !value.contains('-'));
    let fits = |data_type: &DataType| {
        let keeps_spelling = |value: &Cow<str>| {
            ScalarValue::try_from_string(value.to_string(), data_type).is_ok_and(|typed| typed.to_string() == **value)
        };
        !is_text && values.iter().all(keeps_spelling)
    };
    let text = DataType::Dictionary(Box::new(DataType::UInt16), Box::new(DataType::Utf8));
    Field::new(name, [DataType::Int64, DataType::Date32].into_iter().find(fits).unwrap_or(text), true)
}

fn value_of(file: &DataFile, key: &Field) -> Result<ScalarValue> {
    let Some(text) = text_of(file, key.name()) else { return ScalarValue::try_new_null(key.data_type()) };
    match ScalarValue::try_from_string(text.to_string(), key.data_type()) {
        Err(_) if OTHER_NULLS.contains(&text.as_ref()) => ScalarValue::try_new_null(key.data_type()),
        value => value.map_err(|_| {
            let (file, name, data_type) = (quoted(&file.name), key.name(), key.data_type());
            plan_datafusion_err!("{file} has {name}={text}, but its table was made with {name} as {data_type}")
        }),
    }
}

/// The `files` whose values of `keys` may pass all `filters`.
pub fn prune(state: &dyn Session, keys: &Fields, files: Vec<DataFile>, filters: &[Expr]) -> Result<Vec<KeyedFile>> {
    let with_values = |file: DataFile| {
        let values = keys.iter().map(|key| value_of(&file, key)).collect::<Result<_>>()?;
        Ok((file, values))
    };
    let mut files: Vec<KeyedFile> = files.into_iter().map(with_values).collect::<Result<_>>()?;
    let names = Vec::from_iter(keys.iter().map(|key| key.name().as_str()));
    for filter in filters.iter().filter(|filter| !names.is_empty() && expr_applicable_for_cols(&names, filter)) {
        // The filter is applied to the rows too, so one that fails here can be left to that.
        if let Ok(passes) = evaluate(state, keys, &files, filter) {
            files = files.into_iter().zip(passes).filter_map(|(file, passes)| passes.then_some(file)).collect();
        }
    }
    Ok(files)
}

/// Evaluates `filter` on a batch that has a row for each file.
fn evaluate(state: &dyn Session, keys: &Fields, files: &[KeyedFile], filter: &Expr) -> Result<Vec<bool>> {
    let schema = Arc::new(Schema::new(keys.clone()));
    let column = |key: usize| ScalarValue::iter_to_array(files.iter().map(|(_, values)| values[key].clone()));
    let batch = RecordBatch::try_new(Arc::clone(&schema), (0..keys.len()).map(column).collect::<Result<_>>()?)?;
    let filter = state.create_physical_expr(unnormalize_col(filter.clone()), &DFSchema::try_from(schema)?)?;
    let passes = arrow::compute::cast(&filter.evaluate(&batch)?.into_array(files.len())?, &DataType::Boolean)?;
    Ok(passes.as_boolean().iter().map(|passes| passes == Some(true)).collect())
}
