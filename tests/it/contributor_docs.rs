//! Keeps the pages for contributors true to the code.

use std::path::Path;

use datafusion::physical_plan::displayable;

use crate::harness::{Setup, plan, run};

const ARCHITECTURE: &str = include_str!("../../docs/architecture.md");
const CONTRIBUTING: &str = include_str!("../../CONTRIBUTING.md");

fn code_blocks(language: &str) -> impl Iterator<Item = &str> {
    ARCHITECTURE.split("```").filter_map(move |block| block.strip_prefix(language)).map(str::trim)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_query_that_is_followed_has_the_plans_and_metrics_shown() {
    let plans: Vec<&str> = code_blocks("text\n").collect();
    assert_eq!(plans.len(), 2);
    let statements: Vec<&str> = code_blocks("sql\n").flat_map(str::lines).collect();
    let (query, tables) = statements.split_last().unwrap();
    let ctx = Setup { partitions: 2, batch_size: 8192, ..Setup::default() }.context(&[]);
    for table in tables {
        run(&ctx, table).await.unwrap();
    }
    let outcome = run(&ctx, query).await.unwrap();
    assert_eq!(outcome.explain().trim(), plans[1]);
    assert!((99_000..101_000).contains(&outcome.metric("prefiltered_rows")));
    assert!(outcome.metric("candidate_pairs") < 300_000);

    run(&ctx, "SET prefap.enabled = false").await.unwrap();
    let stock = plan(&ctx, query).await.unwrap();
    assert_eq!(displayable(stock.as_ref()).indent(false).to_string().trim(), plans[0]);
}

#[test]
fn the_paths_that_are_named_exist() {
    let quoted = [ARCHITECTURE, CONTRIBUTING].into_iter().flat_map(|page| page.split('`').skip(1).step_by(2));
    let paths: Vec<&str> = quoted.filter(|word| word.ends_with(".rs") || word.ends_with('/')).collect();
    assert!(paths.len() > 40);
    for path in paths {
        let exists = |folder: &&str| Path::new(env!("CARGO_MANIFEST_DIR")).join(folder).join(path).exists();
        assert!(["", "src", "src/operators/join"].iter().any(exists), "{path}");
    }
}
