//! The known faults of DataFusion itself that the generated queries run into, each with a query that shows it.

use std::sync::Arc;

use datafusion::physical_plan::collect;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::prelude::{ParquetReadOptions, SessionContext, col};

use super::sources::NAN_BESIDE_CONSTANT;
use crate::harness::*;

const JOIN_FILTERS: &str = "datafusion.optimizer.enable_join_dynamic_filter_pushdown";
const TOP_K_FILTERS: &str = "datafusion.optimizer.enable_topk_dynamic_filter_pushdown";
const AGGREGATE_FILTERS: &str = "datafusion.optimizer.enable_aggregate_dynamic_filter_pushdown";

/// Said of a plan in which some node gives two columns of one name.
pub const REPEATED_NAME: &str = " (a column name is repeated)";

pub struct Fault {
    pub cause: &'static str,
    /// The setting that turns off the feature which has the fault.
    pub feature: &'static str,
    /// Texts that are all in one line of the SQL, the tables, the plan or the error of a query that has the fault.
    pub signs: &'static [&'static str],
    /// A query of `TABLE`, and its right row.
    example: (&'static str, &'static str),
}

pub static FAULTS: &[Fault] = &[
    Fault {
        cause: "upstream: an aggregate's dynamic filter outlives a step of a recursion",
        feature: AGGREGATE_FILTERS,
        signs: &["WITH RECURSIVE", "SELECT min("],
        example: (
            "WITH RECURSIVE w(n) AS (SELECT 0 UNION ALL SELECT min(id) FROM w JOIN t ON id % 40 = n + 10 \
             HAVING min(id) > 0) SELECT count(*) FROM w",
            "4",
        ),
    },
    Fault {
        cause: "upstream: an aggregate's dynamic filter ignores the aggregates of expressions",
        feature: AGGREGATE_FILTERS,
        signs: &["SELECT min(", ") AS x, max("],
        example: ("SELECT min(id), max(id + k) FROM t WHERE k < 9", "0 42"),
    },
    Fault {
        cause: "upstream: a top-k filter prunes row groups by statistics that leave out NaN",
        feature: TOP_K_FILTERS,
        signs: &["TopK", "f@", "DESC"],
        example: ("SELECT f FROM t ORDER BY f DESC NULLS LAST LIMIT 1", "NaN"),
    },
    Fault {
        cause: "upstream: a join's dynamic filter computes its key for rows that a later join drops",
        feature: JOIN_FILTERS,
        signs: &["Error evaluating filter predicate"],
        example: (
            "SELECT count(*) FROM (VALUES (2)) x(n) \
             JOIN (SELECT v::bigint AS n FROM t WHERE id IN (SELECT value * 2 FROM range(20))) y ON x.n = y.n",
            "1",
        ),
    },
    Fault {
        cause: "upstream: a join's dynamic filter goes below the limit of a scan",
        feature: JOIN_FILTERS,
        signs: &["limit=", "DynamicFilter"],
        example: (
            "SELECT count(*) FROM (VALUES (20)) x(n) JOIN (SELECT id FROM t ORDER BY id LIMIT 8) y ON n = id",
            "0",
        ),
    },
    Fault {
        cause: "upstream: a join's dynamic filter goes to another column of the same name",
        feature: JOIN_FILTERS,
        signs: &[REPEATED_NAME],
        example: (
            "SELECT sum(x.id + w.k) FROM t x JOIN t y ON x.a = y.id JOIN t w ON w.a = x.id \
             JOIN (VALUES (2)) z(n) ON z.n = y.id",
            "39",
        ),
    },
    Fault {
        cause: "upstream: a Parquet column is taken for a constant by statistics that leave out NaN",
        feature: "datafusion.execution.collect_statistics",
        signs: &[NAN_BESIDE_CONSTANT],
        example: ("SELECT count(*) FROM t WHERE isnan(g)", "1"),
    },
];

/// No setting turns this one off, so it is shown by `oracle_has_failing_filter`.
pub const EARLY_FILTER: &str = "upstream: a filter that can fail goes below the join that guards it";

/// Whether a filter in the oracle's own plan fails as in `failure`, if it is run alone.
///
/// The oracle then has an answer only because it never read that input, as when a join's other side is empty.
pub async fn oracle_has_failing_filter(oracle: &SessionContext, sql: &str, failure: &str) -> bool {
    let mut nodes = vec![plan(oracle, sql).await.unwrap()];
    while let Some(node) = nodes.pop() {
        // Only a filter right on a table is run, so that no node runs twice.
        if node.is::<FilterExec>()
            && node.children()[0].children().is_empty()
            && let Err(error) = collect(Arc::clone(&node), oracle.task_ctx()).await
            && error.message().rsplit(": ").next().is_some_and(|message| failure.contains(message))
        {
            return true;
        }
        nodes.extend(node.children().into_iter().cloned());
    }
    false
}

const TABLE: &str = "SELECT value AS id, value % 4 AS k, 39 - value AS a, \
    CASE WHEN value = 35 THEN 'NaN'::double ELSE 40 - value END AS f, \
    CASE WHEN value = 35 THEN 'NaN'::double ELSE 1 END AS g, \
    CASE WHEN value % 2 = 0 THEN value::text ELSE 'n/a' END AS v FROM range(40)";

/// A fault that DataFusion has fixed must leave the list, so that it excuses nothing.
#[tokio::test]
async fn stock_datafusion_has_each_listed_fault() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("t.parquet").display().to_string();
    let copy = format!("COPY ({TABLE}) TO '{path}' OPTIONS ('format.max_row_group_size' '4')");
    Setup::stock().run(&[], &copy).await;
    let stock = Setup { batch_size: 4, partitions: 2, ..Setup::stock() };
    let stock = stock.with("datafusion.execution.parquet.pushdown_filters", true);
    let options = ParquetReadOptions::new().file_sort_order(vec![vec![col("id").sort(true, false)]]);
    for Fault { cause, feature, example: (sql, row), .. } in FAULTS {
        for is_on in [true, false] {
            let ctx = stock.clone().with(feature, is_on).context(&[]);
            ctx.register_parquet("t", &path, options.clone()).await.unwrap();
            let rows = run(&ctx, sql).await.map(|outcome| outcome.rows());
            assert_eq!(rows.as_ref().is_ok_and(|rows| rows == &[*row]), !is_on, "{cause}: {rows:?}");
        }
    }
}
