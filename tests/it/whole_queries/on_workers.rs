//! The same queries, on worker processes.

use super::check_seeds;
use crate::harness::Outcome;
use crate::workers::{Report, Workers};

const NODES: [&str; 6] =
    ["PrefapJoinExec", "PrefapGroupJoinExec", "PrefapAggregateExec", "best=", "mode=Range", "PrefapSettleExec"];

/// Those that have given rows on several workers.
pub async fn shared_nodes(outcome: &Outcome) -> Vec<&'static str> {
    let report = Report::of(outcome).await;
    NODES.into_iter().filter(|node| report.busy_tasks(node) > 1).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn whole_queries_give_the_oracles_answer_on_a_cluster() {
    check_seeds(20, &Workers::start(3).urls, &NODES).await;
}
