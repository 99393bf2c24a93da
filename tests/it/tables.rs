//! Seeded tables, with the values that joins get wrong.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::*;
use rand::prelude::*;

use crate::harness::{Table, pick};

pub fn key_types() -> Vec<DataType> {
    use DataType::*;
    let dictionary = |key, value| Dictionary(Box::new(key), Box::new(value));
    let mut types = vec![Int8, Int16, Int32, Int64, UInt8, UInt16, UInt32, UInt64, Float16, Float32, Float64, Boolean];
    types.extend([Decimal32(9, 2), Decimal64(18, 0), Decimal128(12, 2), Decimal128(38, 4), Decimal256(76, 0)]);
    types.extend([Date32, Date64, Time32(TimeUnit::Second), Time64(TimeUnit::Nanosecond), Duration(TimeUnit::Second)]);
    types.extend([Timestamp(TimeUnit::Nanosecond, None), Timestamp(TimeUnit::Second, Some("+02:00".into()))]);
    types.extend([IntervalUnit::YearMonth, IntervalUnit::DayTime, IntervalUnit::MonthDayNano].map(Interval));
    types.extend([Utf8, LargeUtf8, Utf8View, Binary, LargeBinary, BinaryView, FixedSizeBinary(9)]);
    types.extend([dictionary(Int32, Utf8), dictionary(Int16, Int64), dictionary(Int32, Float64)]);
    types
}

/// `rows` values of `data_type`: NULLs, extremes, duplicates and ordinary ones, in a mix that varies.
pub fn key_column(rng: &mut StdRng, data_type: &DataType, rows: usize) -> ArrayRef {
    let (null_share, extreme_share) = (pick(rng, &[0.0, 0.0, 0.0, 0.1, 0.1, 0.3, 0.3, 1.0]), pick(rng, &[0.0, 0.2]));
    let spread = pick(rng, &[1, 4, 60, 60]);
    let mut draw = || (rng.random_bool(extreme_share), rng.random_range(-spread..=spread), rng.random::<u8>() as usize);
    let draws: Vec<_> = (0..rows).map(|_| draw()).collect();
    let values = values(data_type, &draws);
    let rows: UInt32Array = (0..rows as u32).map(|row| (!rng.random_bool(null_share)).then_some(row)).collect();
    take(&values, &rows, None).unwrap()
}

/// Each draw says whether to take an extreme, an ordinary number, and which extreme.
fn values(data_type: &DataType, draws: &[(bool, i64, usize)]) -> ArrayRef {
    fn mix<T: Clone>(draws: &[(bool, i64, usize)], extremes: &[T], ordinary: impl Fn(i64) -> T) -> Vec<T> {
        let value = |&(extreme, number, which): &(bool, i64, usize)| match extreme {
            true => extremes[which % extremes.len()].clone(),
            false => ordinary(number),
        };
        draws.iter().map(value).collect()
    }
    macro_rules! raw {
        ($native:ty) => {{
            let extremes =
                [<$native>::MIN, <$native>::MIN + 1, <$native>::MAX / 2 + 1, <$native>::MAX - 1, <$native>::MAX];
            let values = mix(draws, &extremes, |number| number as $native).into();
            make_array(ArrayData::builder(data_type.clone()).len(draws.len()).add_buffer(values).build().unwrap())
        }};
    }
    let decimals = |extremes: &[i128]| Decimal128Array::from(mix(draws, extremes, i128::from));
    let converted = |array: &dyn Array| cast(array, data_type).unwrap();
    use DataType::*;
    match data_type {
        Int8 => raw!(i8),
        Int16 => raw!(i16),
        Int32 | Date32 | Time32(_) | Decimal32(..) | Interval(IntervalUnit::YearMonth) => raw!(i32),
        Int64 | Date64 | Time64(_) | Timestamp(..) | Duration(_) | Decimal64(..) => raw!(i64),
        UInt8 => raw!(u8),
        UInt16 => raw!(u16),
        UInt32 => raw!(u32),
        UInt64 => raw!(u64),
        Float16 | Float32 | Float64 => {
            let extremes = [f64::NAN, -f64::NAN, f64::INFINITY, f64::NEG_INFINITY, 0.0, -0.0, f64::MAX, 5e-324];
            converted(&Float64Array::from(mix(draws, &extremes, |number| number as f64 / 10.0)))
        }
        Boolean => Arc::new(BooleanArray::from(mix(draws, &[true], |number| number > 0))),
        Decimal128(38, _) | Decimal256(..) => {
            let edge = i128::from(i64::MAX);
            let values = decimals(&[edge - 1, edge, edge + 1, -edge, -edge - 1, -edge - 2, 10i128.pow(37)]);
            let scale = if matches!(data_type, Decimal128(..)) { 4 } else { 0 };
            converted(&values.with_precision_and_scale(38, scale).unwrap())
        }
        Decimal128(..) => Arc::new(decimals(&[999_999_999_999]).with_data_type(data_type.clone())),
        Interval(IntervalUnit::DayTime) => {
            let extremes = [IntervalDayTime::MIN, IntervalDayTime::MAX, IntervalDayTime::new(0, i32::MAX)];
            let ordinary = |number: i64| IntervalDayTime::new(number as i32 % 3, number as i32);
            Arc::new(IntervalDayTimeArray::from(mix(draws, &extremes, ordinary)))
        }
        Interval(IntervalUnit::MonthDayNano) => {
            let extremes = [IntervalMonthDayNano::MIN, IntervalMonthDayNano::new(0, 400, 0)];
            let ordinary = |number: i64| IntervalMonthDayNano::new(number as i32 % 2, number as i32 % 3, number);
            Arc::new(IntervalMonthDayNanoArray::from(mix(draws, &extremes, ordinary)))
        }
        FixedSizeBinary(width) => {
            let values =
                mix(draws, &[[0; 9], [255; 9]], |number| [7, 7, number as u8 % 2, 0, 0, 0, 0, 0, number as u8]);
            Arc::new(FixedSizeBinaryArray::new(*width, values.concat().into(), None))
        }
        Dictionary(_, value_type) => converted(&values(value_type, draws)),
        _ => {
            let extremes = ["", "\0", "customer/", "customer/1/", "é", "\u{10ffff}"].map(String::from);
            let ordinary = |number: i64| format!("customer/{}/a-long-shared-middle-part/{number}", number.abs() % 3);
            converted(&StringArray::from(mix(draws, &extremes, ordinary)))
        }
    }
}

/// A column of some type that the join only has to carry.
pub fn payload(rng: &mut StdRng, kind: usize, rows: usize) -> ArrayRef {
    use DataType::*;
    let flat = [Int8, Int16, Float32, Int64, Decimal128(38, 4), Decimal256(76, 0), Boolean, Utf8, Utf8View];
    let flat =
        [&flat[..], &[Interval(IntervalUnit::MonthDayNano), Dictionary(Box::new(Int32), Box::new(Utf8))]].concat();
    match kind % (flat.len() + 3) {
        0 => Arc::new(NullArray::new(rows)),
        1 => {
            let list = |row: usize| (!row.is_multiple_of(5)).then(|| (0..row as i32 % 3).map(Some).collect::<Vec<_>>());
            Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>((0..rows).map(list)))
        }
        2 => Arc::new(StructArray::from(vec![(Arc::new(Field::new("x", Utf8, true)), key_column(rng, &Utf8, rows))])),
        kind => key_column(rng, &flat[kind - 3], rows),
    }
}

pub fn integers(values: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

/// The columns after an `id` that counts from 0.
pub fn batch(columns: Vec<(&str, ArrayRef)>) -> RecordBatch {
    let id = ("id", integers(0..columns[0].1.len() as i64));
    RecordBatch::try_from_iter_with_nullable([id].into_iter().chain(columns).map(|(name, array)| (name, array, true)))
        .unwrap()
}

/// A table in two partitions, of batches that each have buffers of their own.
pub fn table(name: &'static str, columns: Vec<(&str, ArrayRef)>) -> Table {
    let whole = batch(columns);
    let mut partitions = vec![vec![whole.slice(0, 0)], Vec::new()];
    for (number, start) in (0..whole.num_rows()).step_by(8192).enumerate() {
        partitions[number % 2].push(copy(&whole, start, whole.num_rows().min(start + 8192)));
    }
    Table { name, partitions }
}

/// A table in one to three partitions, of batches of any size, some of them slices and some empty.
pub fn ragged(rng: &mut StdRng, name: &'static str, whole: &RecordBatch) -> Table {
    let mut partitions = vec![Vec::new(); rng.random_range(1..=3)];
    partitions[0].push(RecordBatch::new_empty(whole.schema()));
    let (mut start, longest) = (0, pick(rng, &[7, 50, 5000]));
    while start < whole.num_rows() {
        let end = whole.num_rows().min(start + rng.random_range(0..=longest));
        let batch = if rng.random() { whole.slice(start, end - start) } else { copy(whole, start, end) };
        partitions.choose_mut(rng).unwrap().push(batch);
        start = end;
    }
    Table { name, partitions }
}

fn copy(whole: &RecordBatch, start: usize, end: usize) -> RecordBatch {
    datafusion::arrow::compute::take_record_batch(whole, &UInt32Array::from_iter_values(start as u32..end as u32))
        .unwrap()
}

/// A table with keys `a` and `b` of `key_type`, a group `g` of few values, and a payload `p`.
pub fn random_table(
    rng: &mut StdRng,
    name: &'static str,
    key_type: &DataType,
    payload_kind: usize,
    rows: usize,
) -> Table {
    let groups: Int32Array = (0..rows).map(|_| Some(rng.random_range(0..7) / 3).filter(|&group| group < 2)).collect();
    let columns = vec![
        ("a", key_column(rng, key_type, rows)),
        ("b", key_column(rng, key_type, rows)),
        ("g", Arc::new(groups) as ArrayRef),
        ("p", payload(rng, payload_kind, rows)),
    ];
    ragged(rng, name, &batch(columns))
}

/// `r` and `s`, with sizes on both sides of each threshold for small inputs.
pub fn random_pair(rng: &mut StdRng, key_type: &DataType, batch_size: usize) -> [Table; 2] {
    let sizes: &[usize] = if batch_size < 10 { &[0, 1, 5, 36, 50] } else { &[0, 1, 5, 33, 70, 70, 150, 290] };
    let payload_kind = rng.random::<u8>().into();
    ["r", "s"].map(|name| {
        let rows = pick(rng, sizes);
        random_table(rng, name, key_type, payload_kind, rows)
    })
}
