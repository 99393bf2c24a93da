//! Turning Prefap on, and the DataFrame API.

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::sanity_checker::SanityCheckPlan;
use datafusion::prelude::*;
use datafusion_prefap::{PrefapSessionContextExt, PrefapSessionStateBuilderExt};

use crate::harness::*;
use crate::tables::*;

const QUERY: &str = "SELECT * FROM range(3) r JOIN range(3) s ON r.value < s.value";

fn rule_names(ctx: &SessionContext) -> Vec<String> {
    ctx.state().physical_optimizers().iter().map(|rule| rule.name().to_owned()).collect()
}

fn customized() -> SessionStateBuilder {
    let builder =
        SessionStateBuilder::new().with_default_features().with_config(SessionConfig::new().with_batch_size(7));
    builder.with_physical_optimizer_rule(Arc::new(SanityCheckPlan::new()))
}

#[tokio::test]
async fn both_calls_add_their_rules_and_keep_the_rest() {
    let existing = SessionContext::new_with_state(customized().build());
    existing.sql("CREATE TABLE kept AS VALUES (1)").await.unwrap();
    let (mut expected, id, clone) = (rule_names(&existing), existing.state().session_id().to_owned(), existing.clone());
    expected.insert(expected.len() - 2, "prefap_streams".into());
    expected.insert(3, "prefap".into());
    existing.enable_prefap();
    existing.enable_prefap();
    assert_eq!(existing.state().session_id(), id);
    assert!(existing.table_exist("kept").unwrap());

    for ctx in [clone, SessionContext::new_with_state(customized().with_prefap().with_prefap().build())] {
        assert_eq!(rule_names(&ctx), expected);
        assert_eq!(ctx.state().config().batch_size(), 7);
        assert!(run(&ctx, QUERY).await.unwrap().has("PrefapJoinExec"));
    }
}

#[tokio::test]
async fn switching_it_off_gives_the_stock_plan() {
    let (ctx, stock) = (SessionContext::new(), SessionContext::new());
    ctx.enable_prefap();
    ctx.sql("SET prefap.enabled = false").await.unwrap();
    ctx.enable_prefap();
    assert_eq!(run(&ctx, QUERY).await.unwrap().explain(), run(&stock, QUERY).await.unwrap().explain());
}

#[tokio::test]
async fn dataframes_join_with_prefap() {
    let tables = ["r", "s"].map(|name| table(name, vec![("a", integers(0..50))]));
    let ctx = Setup::default().context(&tables);
    let (r, s) = (ctx.table("r").await.unwrap(), ctx.table("s").await.unwrap());
    let joined = r.join_on(s, JoinType::Left, [col("s.a").between(col("r.a") + lit(1), col("r.a") + lit(2))]).unwrap();
    let plan = joined.clone().create_physical_plan().await.unwrap();
    let outcome = Outcome { plan, batches: joined.collect().await.unwrap() };

    assert!(outcome.has("PrefapJoinExec"));
    assert_eq!(outcome.rows().len(), 48 * 2 + 1 + 1);
}

#[tokio::test]
async fn explain_analyze_shows_effort_memory_and_time() {
    let ctx = Setup::default().context(&[]);
    let text = run(&ctx, &format!("EXPLAIN ANALYZE {QUERY}")).await.unwrap().rows().join("\n");
    let names = "prefiltered_rows candidate_pairs compared_pairs partitions build_mem_used probe_mem_used \
                 prefilter_time partition_time probe_time output_time";
    for name in names.split(' ') {
        assert!(text.contains(&format!(" {name}=")), "{name}: {text}");
    }
}
