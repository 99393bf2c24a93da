//! Joins of three and more tables.

use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use rand::prelude::*;

use crate::harness::*;
use crate::tables::*;

const NAMES: [&str; 5] = ["r", "s", "t", "u", "v"];

#[tokio::test(flavor = "multi_thread")]
async fn chains_of_any_length_and_operators_equal_stock() {
    let (types, mut bounded) = (key_types(), 0);
    for (_, mut rng) in seeds(200) {
        let key_type = if rng.random() { DataType::Float64 } else { pick(&mut rng, &types) };
        let (length, rows) = pick(&mut rng, &[(3, 40), (4, 12), (5, 7)]);
        let tables: Vec<_> =
            NAMES[..length].iter().map(|name| random_table(&mut rng, name, &key_type, 5, rows)).collect();
        let mut from = "r".to_owned();
        for (position, name) in NAMES.iter().enumerate().take(length).skip(1) {
            let (kind, earlier) =
                (pick(&mut rng, &["", "", "", "", "LEFT", "RIGHT", "FULL"]), pick(&mut rng, &NAMES[..position]));
            from += &format!(
                " {kind} JOIN {name} ON {earlier}.{} {} {name}.a",
                pick(&mut rng, &["a", "b"]),
                pick(&mut rng, &OPERATORS)
            );
        }
        let columns = NAMES[..length].iter().map(|name| format!("{name}.id")).collect::<Vec<_>>().join(", ");
        let columns = if rng.random_bool(0.2) { "count(*)" } else { &columns };
        let setup =
            Setup { batch_size: 64, ..Setup::random(&mut rng) }.with("datafusion.optimizer.join_reordering", true);
        bounded +=
            usize::from(setup.check_prefap(&tables, &format!("SELECT {columns} FROM {from}")).await.has("_bounds="));
    }
    assert!(bounded > 50, "{bounded}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_first_join_of_ten_billion_rows_is_never_made() {
    // r.a < s.a alone holds for 150,000 × 149,999 / 2 pairs.
    let counting = |name, values| table(name, vec![("a", integers(values))]);
    let tables =
        [counting("r", 0..150_000), counting("s", 0..150_000), counting("t", -149_996..4), counting("u", -100..3)];
    for (from, expected) in [
        ("r JOIN s ON r.a < s.a JOIN t ON s.a <= t.a", 10),
        ("r, s, t WHERE r.a < s.a AND t.a >= s.a", 10),
        ("r JOIN s ON r.a < s.a JOIN s x ON s.a <= x.a JOIN u ON u.a >= x.a", 5),
    ] {
        let outcome = Setup::default().run(&tables, &format!("SELECT * FROM {from}")).await;
        assert_eq!(outcome.rows().len(), expected);
        assert!(outcome.metric("output_rows") < 30, "{}", outcome.explain());
    }
}

#[tokio::test]
async fn a_bound_at_the_lowest_date_can_be_explained() {
    let dates = cast(&integers([i64::MIN, i64::MIN + 1, 0]), &DataType::Date64).unwrap();
    let tables = ["r", "s", "t"].map(|name| table(name, vec![("a", dates.clone())]));
    let sql = "SELECT r.id, s.id, t.id FROM r JOIN s ON r.a < s.a JOIN t ON s.a >= t.a";
    let outcome = Setup::default().check_prefap(&tables, sql).await;
    assert!(outcome.has("_bounds="));
    assert_eq!(outcome.rows().len(), 8);
}
