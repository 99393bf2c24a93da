//! Adds the bare rule to an engine's own list: `cargo run --example custom_engine`.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_prefap::{PrefapOptions, PrefapRule};

#[tokio::main]
async fn main() -> Result<()> {
    let mut best_place = PhysicalOptimizer::new().rules;
    PrefapRule::install(&mut best_place);

    let mut appended = PhysicalOptimizer::new().rules;
    appended.push(Arc::new(PrefapRule::new()));

    for rules in [best_place, appended] {
        // Registering the options is needed only for `SET prefap.*`.
        let config = SessionConfig::new().with_option_extension(PrefapOptions::default());
        let builder = SessionStateBuilder::new().with_default_features().with_config(config);
        let ctx = SessionContext::new_with_state(builder.with_physical_optimizer_rules(rules).build());
        ctx.sql("EXPLAIN SELECT * FROM range(100) r JOIN range(1000) s ON r.value + 1 <= s.value")
            .await?
            .show()
            .await?;
    }
    Ok(())
}
