//! As-of joins of Arrow batches.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::*;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::error::Result;
use datafusion_prefap::{AsOfJoin, Direction, Tolerance};
use rand::prelude::*;

use crate::best_matches::{columns_of, random_rows};
use crate::harness::*;
use crate::tables::*;

fn matches(join: &AsOfJoin, left: &[RecordBatch], right: &[RecordBatch]) -> Result<Vec<(u64, Option<u64>)>> {
    let batches = join.indices(left, right)?.collect::<Result<Vec<_>>>()?;
    Ok(batches.iter().flat_map(|pairs| pairs.left().values().iter().copied().zip(pairs.right())).collect())
}

#[test]
fn every_option_equals_brute_force() {
    use Direction::*;
    for (case, mut rng) in seeds(150) {
        let (r, s) = (random_rows(&mut rng), random_rows(&mut rng));
        let types = [DataType::Int64, DataType::UInt16, DataType::Float32, DataType::Decimal128(20, 2)];
        let [left, right] = [&r, &s].map(|rows| {
            let (mut columns, step) = (columns_of(rows), pick(&mut rng, &[1, 7, 1000]));
            columns[0].1 = cast(&columns[0].1, &pick(&mut rng, &types)).unwrap();
            let whole = batch(columns);
            Vec::from_iter((0..=rows.len()).step_by(step).map(|start| whole.slice(start, step.min(rows.len() - start))))
        });
        let (direction, tolerance) =
            ([Backward, Forward, Nearest][case % 3], pick(&mut rng, &[None, Some(0), Some(3i64)]));
        let (exact, keyed, outer): (bool, bool, bool) = rng.random();
        let mut join = AsOfJoin::new("a", "a")
            .with_direction(direction)
            .with_exact_matches(exact)
            .with_unmatched_rows(outer)
            .with_batch_size(NonZeroUsize::new(pick(&mut rng, &[1, 3, 8192])).unwrap())
            .with_threads(NonZeroUsize::new(pick(&mut rng, &[1, 3])).unwrap());
        join = if keyed { join.by("g", "g") } else { join };
        join = tolerance.into_iter().fold(join, AsOfJoin::with_tolerance);

        let best = |(key, group): (Option<i64>, Option<i64>)| {
            let candidates = s.iter().zip(0i64..).filter(|((_, own), _)| !keyed || (group.is_some() && *own == group));
            let gaps = candidates.filter_map(|(&(other, _), row)| Some((other? - key?, row)));
            let gaps: Vec<_> =
                gaps.filter(|&(gap, _)| (exact || gap != 0) && gap.abs() <= tolerance.unwrap_or(i64::MAX)).collect();
            let backward = gaps.iter().filter(|(gap, _)| *gap <= 0 && direction != Forward).max();
            let forward = gaps.iter().filter(|(gap, _)| *gap >= 0 && direction != Backward).min();
            backward.into_iter().chain(forward).min_by_key(|(gap, _)| gap.abs()).map(|&(_, row)| row as u64)
        };
        let expected: Vec<_> =
            (0..).zip(r.iter().copied().map(best)).filter(|(_, own)| outer || own.is_some()).collect();
        assert_eq!(matches(&join, &left, &right).unwrap(), expected, "{join:?}");

        let batches = join.batches(&left, &right).unwrap().map(|batch| batch.unwrap().project(&[0, 3]).unwrap());
        let as_text = |&(own, other): &(u64, Option<u64>)| {
            format!("{own} {}", other.map_or("NULL".into(), |row| row.to_string()))
        };
        assert_eq!(rows(&Vec::from_iter(batches)), Vec::from_iter(expected.iter().map(as_text)));
    }
}

#[test]
fn tolerances_are_in_the_unit_of_the_keys() {
    let is_within = |keys: ArrayRef, tolerance: Tolerance| {
        let [left, right] = [0, 1].map(|row| [batch(vec![("a", keys.slice(row, 1))])]);
        let join = AsOfJoin::new("a", "a").with_direction(Direction::Nearest).with_tolerance(tolerance);
        matches(&join, &left, &right).map(|pairs| pairs[0].1.is_some()).map_err(|error| error.to_string())
    };
    let of = |data_type: DataType| cast(&Int32Array::from(vec![29, 0]), &data_type).unwrap();
    let cents = Arc::new(Decimal128Array::from(vec![29, 0]).with_precision_and_scale(9, 2).unwrap());
    let (day, millisecond) = (Duration::from_secs(86_400), Duration::from_millis(1));
    let cases: [(ArrayRef, Tolerance, Tolerance); 6] = [
        (of(DataType::Int8), 29.0.into(), 28.9.into()),
        (cents, 0.29.into(), 0.289.into()),
        (of(DataType::Float64), 29.into(), 28.999.into()),
        (of(DataType::Date32), (29 * day).into(), (29 * day - millisecond).into()),
        (of(DataType::Time32(TimeUnit::Millisecond)), (29 * millisecond).into(), (28 * millisecond).into()),
        (Arc::new(Int64Array::from(vec![i64::MIN, i64::MAX])), u64::MAX.into(), (u64::MAX - 1).into()),
    ];
    for (keys, enough, too_little) in cases {
        assert_eq!((is_within(keys.clone(), enough), is_within(keys, too_little)), (Ok(true), Ok(false)), "{enough:?}");
    }
    for (keys, tolerance, message) in [
        (of(DataType::Utf8), 1.into(), "keys of Utf8 lack"),
        (of(DataType::Date32), 1.into(), "must be a Duration"),
        (of(DataType::Int32), day.into(), "must be a number"),
        (of(DataType::Int32), (-1).into(), "0 or more"),
        (of(DataType::Float64), f64::NAN.into(), "0 or more"),
    ] {
        let error = is_within(keys, tolerance).unwrap_err();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn every_key_type_has_a_backward_match() {
    for (key_type, (_, mut rng)) in key_types().iter().zip(seeds(100)) {
        let rows = [batch(vec![("a", key_column(&mut rng, key_type, 40))])];
        let is_null = |row: u64| rows[0].column(1).logical_nulls().is_some_and(|nulls| nulls.is_null(row as usize));
        // A row's own key is the closest, and of the rows that have it, the last is taken.
        for (row, other) in matches(&AsOfJoin::new("a", "a").by("id", "id"), &rows, &rows).unwrap() {
            assert_eq!(other, (!is_null(row)).then_some(row), "{key_type}");
        }
    }
}
