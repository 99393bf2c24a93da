//! Sends the coordinator's settings to the workers, as headers of its requests.

use datafusion::common::{Result, config_datafusion_err};
use datafusion::config::{ConfigOptions, ExtensionOptions};
use tonic::codegen::http::{HeaderMap, HeaderName, HeaderValue};

use crate::options::PrefapOptions;

/// The prefix of a header that carries one of DataFusion's settings.
const HEADER: &str = "x-prefap-setting-";

/// Adds a header for each `datafusion.execution.*` setting that is not at its default, such as the time zone.
///
/// These matter to a running plan, and `datafusion-distributed` sends only the settings of extensions.
pub fn add_changed_settings(headers: &mut HeaderMap, config: &ConfigOptions) -> Result<()> {
    let defaults = ConfigOptions::new().entries();
    for entry in config.entries().into_iter().filter(|entry| entry.key.starts_with("datafusion.execution.")) {
        let is_default = defaults.iter().any(|default| default.key == entry.key && default.value == entry.value);
        let Some(value) = entry.value.filter(|_| !is_default) else { continue };
        let header =
            HeaderName::try_from(format!("{HEADER}{}", entry.key)).ok().zip(HeaderValue::try_from(&value).ok());
        let (name, value) = header.ok_or_else(|| config_datafusion_err!("{} cannot be sent to a worker", entry.key))?;
        headers.insert(name, value);
    }
    Ok(())
}

/// On a worker, applies DataFusion's and Prefap's settings from `headers`.
pub fn apply_settings(headers: &HeaderMap, config: &mut ConfigOptions) -> Result<()> {
    let mut options = PrefapOptions::default();
    for (header, value) in headers {
        let value = String::from_utf8_lossy(value.as_bytes());
        if let Some(name) = header.as_str().strip_prefix(HEADER) {
            config.set(name, &value)?;
        } else if let Some((_, name)) = header.as_str().rsplit_once("prefap.") {
            // `datafusion-distributed` cannot read these itself: it expects the names without their prefix, which
            // `SHOW` needs.
            options.set(name, &value)?;
        }
    }
    config.extensions.insert(options);
    Ok(())
}
