//! Turns Prefap on for a `SessionContext`, in both ways: `cargo run --example session`.

use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;
use datafusion_prefap::{PrefapSessionContextExt, PrefapSessionStateBuilderExt};

const QUERY: &str = "
    SELECT r.station, s.station AS calmer, max(r.wind_speed_ms - s.wind_speed_ms) AS largest_lead
    FROM wind r JOIN wind s ON s.ts BETWEEN r.ts AND r.ts + INTERVAL '2 hours' AND r.wind_speed_ms > s.wind_speed_ms
    GROUP BY 1, 2 ORDER BY 1, 2";

#[tokio::main]
async fn main() -> Result<()> {
    let built =
        SessionContext::new_with_state(SessionStateBuilder::new().with_default_features().with_prefap().build());

    let existing = SessionContext::new();
    existing.enable_prefap();

    for ctx in [built, existing] {
        ctx.register_csv("wind", concat!(env!("CARGO_MANIFEST_DIR"), "/data/wind.csv"), Default::default()).await?;
        ctx.sql(QUERY).await?.show().await?;
    }
    Ok(())
}
