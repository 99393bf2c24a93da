//! The `prefap.*` settings, as a DataFusion `ConfigExtension`.

use std::any::Any;

use datafusion::common::{Result, config_datafusion_err, config_err};
use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};

use crate::algorithm::published::{Algorithm, Parameters};

/// The `prefap.*` settings, which `SET` changes and `SHOW` shows.
///
/// [`with_prefap`](crate::PrefapSessionStateBuilderExt::with_prefap) registers them. An
/// engine that adds the bare rule registers them itself, or runs with the defaults.
///
/// ```
/// use datafusion::prelude::SessionConfig;
/// use datafusion_prefap::PrefapOptions;
///
/// let mut config = SessionConfig::new().with_option_extension(PrefapOptions::default());
/// config.options_mut().set("prefap.enabled", "false")?;
/// # Ok::<(), datafusion::error::DataFusionError>(())
/// ```
#[derive(Debug, Clone)]
pub struct PrefapOptions {
    pub(crate) enabled: bool,
    pub(crate) fuse_aggregates: bool,
    pub(crate) sql_times: bool,
    strategy: &'static str,
    partitions: usize,
    window_size: Option<usize>,
    prefilter: bool,
    amalgamate: bool,
}

const STRATEGIES: [&str; 6] = ["tuned", "paper", "ftj", "cfs", "obt", "rbm"];
/// The limit for `prefap.partitions`. The published algorithms visit all pairs of partitions, which is quadratic.
const MAX_PARTITIONS: usize = 4096;

impl Default for PrefapOptions {
    fn default() -> Self {
        Self {
            enabled: true,
            fuse_aggregates: true,
            sql_times: false,
            strategy: "tuned",
            partitions: 10,
            window_size: None,
            prefilter: true,
            amalgamate: true,
        }
    }
}

impl PrefapOptions {
    /// The settings in `config`, or the defaults if the extension is not registered.
    pub(crate) fn of(config: &ConfigOptions) -> Self {
        config.extensions.get::<Self>().cloned().unwrap_or_default()
    }

    /// The name and the parameters of the published algorithm that `prefap.strategy` selects. `None` for `tuned`.
    pub(crate) fn published(&self) -> Option<(&'static str, Parameters)> {
        let algorithm = match self.strategy {
            "paper" => Algorithm::Prefap { prefilter: self.prefilter, amalgamate: self.amalgamate },
            "ftj" => Algorithm::Prefap { prefilter: false, amalgamate: false },
            "cfs" => Algorithm::CrossFilter,
            "obt" => Algorithm::OneBucketTheta,
            "rbm" => Algorithm::RangeBased,
            _ => return None,
        };
        Some((self.strategy, Parameters { algorithm, p: self.partitions, w: self.window_size }))
    }
}

impl ConfigExtension for PrefapOptions {
    const PREFIX: &'static str = "prefap";
}

impl ExtensionOptions for PrefapOptions {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let name = key.strip_prefix("prefap.").unwrap_or(key);
        let invalid = |allowed: &str| config_datafusion_err!("prefap.{name} must be {allowed}, not '{value}'");
        let flag = || value.to_lowercase().parse().map_err(|_| invalid("true or false"));
        match name {
            "enabled" => self.enabled = flag()?,
            "fuse_aggregates" => self.fuse_aggregates = flag()?,
            "sql_times" => self.sql_times = flag()?,
            "strategy" => {
                let known = STRATEGIES.into_iter().find(|strategy| strategy.eq_ignore_ascii_case(value));
                self.strategy = known.ok_or_else(|| invalid(&format!("one of {}", STRATEGIES.join(", "))))?;
            }
            "partitions" => {
                let allowed = value.parse().ok().filter(|partitions| (1..=MAX_PARTITIONS).contains(partitions));
                self.partitions =
                    allowed.ok_or_else(|| invalid(&format!("a whole number from 1 to {MAX_PARTITIONS}")))?;
            }
            "window_size" if value.eq_ignore_ascii_case("none") => self.window_size = None,
            "window_size" => {
                let allowed = value.parse().ok().filter(|&rows| rows > 0);
                self.window_size = Some(allowed.ok_or_else(|| invalid("a whole number of at least 1, or 'none'"))?);
            }
            "prefilter" => self.prefilter = flag()?,
            "amalgamate" => self.amalgamate = flag()?,
            _ => {
                let names: Vec<_> = self.entries().into_iter().map(|entry| entry.key).collect();
                return config_err!("there is no setting prefap.{name}; the settings are {}", names.join(", "));
            }
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |name: &str, value: &dyn ToString, description| ConfigEntry {
            key: format!("prefap.{name}"),
            value: Some(value.to_string()),
            description,
        };
        let window_size = self.window_size.map_or("none".to_owned(), |rows| rows.to_string());
        vec![
            entry("enabled", &self.enabled, "Run inequality joins with Prefap"),
            entry("fuse_aggregates", &self.fuse_aggregates, "Aggregate over a join without producing its pairs"),
            entry("sql_times", &self.sql_times, "Compare times and intervals as SQL does, where DataFusion does not"),
            entry("strategy", &self.strategy, "tuned, or a published algorithm: paper, ftj, cfs, obt or rbm"),
            entry("partitions", &self.partitions, "The published algorithms' number of partitions, p"),
            entry("window_size", &window_size, "The w of the paper's step 3; none means a side's rows"),
            entry("prefilter", &self.prefilter, "Whether the paper strategy pre-filters"),
            entry("amalgamate", &self.amalgamate, "Whether the paper strategy cuts both sides on shared boundaries"),
        ]
    }
}
