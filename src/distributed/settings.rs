//! The coordinator's settings, as headers of its requests.

use datafusion::common::{Result, config_datafusion_err};
use datafusion::config::{ConfigOptions, ExtensionOptions};
use tonic::codegen::http::{HeaderMap, HeaderName, HeaderValue};

use crate::options::PrefapOptions;

const HEADER: &str = "x-prefap-setting-";

/// Adds those of DataFusion that matter to a running plan, such as the time zone. The engine sends only extensions.
pub fn add_changed_settings(headers: &mut HeaderMap, config: &ConfigOptions) -> Result<()> {
    let defaults = ConfigOptions::new().entries();
    for entry in config.entries().into_iter().filter(|entry| entry.key.starts_with("datafusion.execution.")) {
        let is_default = defaults.iter().any(|own| own.key == entry.key && own.value == entry.value);
        let Some(value) = entry.value.filter(|_| !is_default) else { continue };
        let header =
            HeaderName::try_from(format!("{HEADER}{}", entry.key)).ok().zip(HeaderValue::try_from(&value).ok());
        let (name, value) = header.ok_or_else(|| config_datafusion_err!("{} cannot be sent to a worker", entry.key))?;
        headers.insert(name, value);
    }
    Ok(())
}

pub fn apply_settings(headers: &HeaderMap, config: &mut ConfigOptions) -> Result<()> {
    let mut options = PrefapOptions::default();
    for (header, value) in headers {
        let value = String::from_utf8_lossy(value.as_bytes());
        if let Some(name) = header.as_str().strip_prefix(HEADER) {
            config.set(name, &value)?;
        } else if let Some((_, name)) = header.as_str().rsplit_once("prefap.") {
            // The engine's own reader expects these names without their prefix, which `SHOW` needs.
            options.set(name, &value)?;
        }
    }
    config.extensions.insert(options);
    Ok(())
}
