//! Arrow in, Arrow out.

use std::num::NonZeroUsize;
use std::sync::Arc;

use datafusion::arrow::array::{DurationMillisecondArray, Int32Array, RecordBatch, StringArray, Time32SecondArray};
use datafusion::error::Result;
use datafusion::functions_aggregate::expr_fn::{count, median, sum};
use datafusion::prelude::{ExprFunctionExt, col, lit};
use datafusion_prefap::Comparison::*;
use datafusion_prefap::{ArrowJoin, JoinCondition, JoinType};
use rand::prelude::*;

use crate::group_joins::own_function;
use crate::harness::*;
use crate::tables::*;

const JOIN_TYPES: [JoinType; 8] = {
    use JoinType::*;
    [Inner, Left, Right, Full, LeftSemi, LeftAnti, RightSemi, RightAnti]
};

fn counting(rows: i64) -> [RecordBatch; 1] {
    [batch(vec![("a", integers(0..rows))])]
}

#[test]
fn batches_and_indices_equal_sql() {
    let (runtime, types) = (tokio::runtime::Runtime::new().unwrap(), key_types());
    for (case, mut rng) in seeds(80) {
        let tables = random_pair(&mut rng, &types[case % types.len()], 100);
        // In the order of `id`, which is then the row number.
        let [r, s] = tables.clone().map(|table| {
            let mut batches = table.partitions.concat();
            batches.sort_by_key(|batch| {
                rows(&[batch.project(&[0]).unwrap()]).first().map(|id| id.parse::<u32>().unwrap())
            });
            batches
        });
        let (condition, on) = match rng.random_range(0..3) {
            0 => (JoinCondition::new("a", Lt, "b"), "r.a < s.b"),
            1 => (JoinCondition::new("a", LtEq, "b").and("b", GtEq, "a"), "r.a <= s.b AND r.b >= s.a"),
            _ => (JoinCondition::new("g", Eq, "g").and("a", Gt, "a"), "r.g = s.g AND r.a > s.a"),
        };
        let kind = case % JOIN_TYPES.len();
        let join = ArrowJoin::new(condition, JOIN_TYPES[kind]).with_batch_size(NonZeroUsize::new(100).unwrap());
        let expected = |columns: &[&str]| runtime.block_on(Setup::stock().run(&tables, &join_query(kind, on, columns)));

        let batches: Vec<_> = join.batches(&r, &s).unwrap().collect::<Result<_>>().unwrap();
        assert!(batches.iter().all(|batch| batch.num_rows() <= 100));
        assert_same_rows(&batches, &expected(&["*"]).batches, on);

        let sides: &[usize] = [&[0, 1][..], &[0, 1], &[0], &[1]][kind / 2];
        let as_batch = |pairs: datafusion_prefap::RowPairs| {
            let columns = [pairs.left(), pairs.right()].map(|column| ("id", Arc::new(column.clone()) as _));
            RecordBatch::try_from_iter(columns).unwrap().project(sides).unwrap()
        };
        let pairs: Vec<_> = join.indices(&r, &s).unwrap().map(|pairs| as_batch(pairs.unwrap())).collect();
        assert_same_rows(&pairs, &expected(&["id"]).batches, on);
    }
}

#[test]
fn match_counts_need_no_pairs() {
    let join = ArrowJoin::new(JoinCondition::new("a", Gt, "a"), JoinType::Inner);
    for (left, right) in [(3, 2), (200_000, 150_000), (50_000, 200_000)] {
        let counts = join.match_counts(&counting(left), &counting(right)).unwrap();
        assert!(counts.values().iter().copied().eq((0..left).map(|row| row.min(right) as u64)));
    }
}

#[test]
fn aggregates_are_in_the_order_of_the_left_rows() {
    let join = ArrowJoin::new(JoinCondition::new("a", Gt, "a"), JoinType::Inner);
    let left = [batch(vec![("a", integers([4, 0]))]), batch(vec![("a", integers([100_000, 4]))])];
    let aggregates = [
        median(col("right.a") * lit(1.0)),
        sum(col("left.a") - col("right.a")).alias("gaps"),
        count(lit(1)).filter(col("right.a").gt(lit(1))).build().unwrap(),
        own_function().call(vec![col("right.id")]),
    ];
    let found = join.aggregates(&left, &counting(9), &aggregates).unwrap();
    assert_eq!(found.schema().field(1).name(), "gaps");
    assert_eq!(rows(&[found]), ["1.5 10 2 14", "NULL NULL 0 0", "4.0 899964 7 44", "1.5 10 2 14"]);
    assert_eq!(join.aggregates(&counting(0), &counting(9), &aggregates).unwrap().num_rows(), 0);
    assert_eq!(rows(&[join.aggregates(&counting(1), &counting(0), &aggregates).unwrap()]), ["NULL NULL 0 0"]);

    for (aggregates, cause) in [
        (vec![], "at least one aggregate"),
        (vec![col("left.a")], "left.a is not a call of an aggregate function"),
        (vec![sum(col("a"))], "Ambiguous reference to unqualified field a"),
        (vec![sum(col("price"))], "No field named price"),
    ] {
        let error = join.aggregates(&left, &counting(9), &aggregates).unwrap_err().to_string();
        assert!(error.contains(cause) && !error.contains("__prefap"), "{error}");
    }
}

#[test]
fn mark_joins_add_a_column() {
    for (join_type, expected) in
        [(JoinType::LeftMark, ["0 0 true", "1 1 false"]), (JoinType::RightMark, ["0 0 false", "1 1 true"])]
    {
        let join = ArrowJoin::new(JoinCondition::new("a", Lt, "a"), join_type);
        let batches: Vec<_> = join.batches(&counting(2), &counting(2)).unwrap().map(Result::unwrap).collect();
        assert_eq!(sorted_rows(&batches), expected);
        assert!(join.indices(&counting(2), &counting(2)).is_err());
    }
}

/// Also shows that it works from inside somebody else's runtime.
#[tokio::test]
async fn results_are_lazy() {
    let join = ArrowJoin::new(JoinCondition::new("a", LtEq, "a"), JoinType::Inner);
    let first: Vec<_> = join.batches(&counting(200_000), &counting(200_000)).unwrap().take(300).collect();
    assert!(first.len() == 300 && first.iter().all(Result::is_ok));
}

#[test]
fn narrower_types_are_widened() {
    let left = [batch(vec![("a", Arc::new(Int32Array::from(vec![1, 5])))])];
    let join = ArrowJoin::new(JoinCondition::new("a", Lt, "a"), JoinType::Inner);
    let batches: Vec<_> = join.batches(&left, &counting(3)).unwrap().map(Result::unwrap).collect();
    assert_eq!(rows(&batches), ["0 1 2 2"]);
}

#[test]
fn errors_name_their_cause() {
    let text = batch(vec![("a", Arc::new(StringArray::from(vec!["1"])))]);
    let mixed = [counting(1)[0].clone(), text.clone()];
    for (condition, right, expected) in [
        (JoinCondition::new("a", Lt, "price"), &counting(1)[..], "the right input has no column 'price'; it has id, a"),
        (JoinCondition::new("a", Lt, "a"), &[text], "left column 'a' (Int64) with right column 'a' (Utf8)"),
        (JoinCondition::new("a", Eq, "a"), &counting(1), "at least one of <, <=, > and >="),
        (JoinCondition::new("a", Lt, "a"), &[], "the right input has no batches"),
        (JoinCondition::new("a", Lt, "a"), &mixed, "batch 1 of the right input"),
    ] {
        let error = ArrowJoin::new(condition, JoinType::Inner).indices(&counting(1), right).unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
}

#[test]
fn a_band_takes_durations_and_refuses_times_of_day() {
    let second = std::time::Duration::from_secs(1);
    let join = ArrowJoin::new(JoinCondition::within("t", "t", second, second), JoinType::Inner);
    let lengths = [batch(vec![("t", Arc::new(DurationMillisecondArray::from(vec![0, 1000, 2001])))])];
    assert_eq!(join.match_counts(&lengths, &lengths).unwrap().values(), &[2, 2, 1]);
    let times = [batch(vec![("t", Arc::new(Time32SecondArray::from(vec![0, 1])))])];
    assert!(join.match_counts(&times, &times).unwrap_err().to_string().contains("midnight"));
}
