//! The `prefap.*` settings.

use std::any::Any;

use datafusion::common::{Result, config_datafusion_err, config_err};
use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};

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
}

impl Default for PrefapOptions {
    fn default() -> Self {
        Self { enabled: true, fuse_aggregates: true }
    }
}

impl PrefapOptions {
    pub(crate) fn of(config: &ConfigOptions) -> Self {
        config.extensions.get::<Self>().cloned().unwrap_or_default()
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
        vec![
            entry("enabled", &self.enabled, "Run inequality joins with Prefap"),
            entry("fuse_aggregates", &self.fuse_aggregates, "Aggregate over a join without producing its pairs"),
        ]
    }
}
