//! The settings for one bucket or web server, and the `object_store` client that they make.
//!
//! The option `'aws.region'` and the variable `AWS_REGION` are both kept under `object_store`'s name, `aws_region`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::http::HttpBuilder;
use object_store::{ClientConfigKey, ObjectStore, RetryConfig};
use url::{Position, Url};

use super::checked_store::CheckedStore;
use crate::secrets::with_values_masked;

/// A request that fails is repeated for this long. A stalled one takes longer to time out, and so is not repeated.
const RETRY_TIMEOUT: Duration = Duration::from_secs(25);
/// The setting for the query of a web address, such as the signature of a presigned URL.
const QUERY: &str = "query";

/// The settings that say where a store is.
pub const ENDPOINTS: [&str; 3] = ["aws_endpoint", "azure_storage_endpoint", "google_base_url"];
/// The characters that `url` lets through in some places, and the HTTP client does not.
const NOT_IN_URIS: [char; 10] = ['`', '"', '<', '>', '{', '}', '|', '^', '\\', '%'];

pub type Settings = BTreeMap<String, String>;

/// The kind of service behind a URL.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Provider {
    Aws,
    Gcp,
    Azure,
    Http,
}

impl Provider {
    pub fn of(url: &Url) -> Option<Self> {
        match url.scheme() {
            "s3" | "s3a" => Some(Self::Aws),
            "gs" | "gcs" => Some(Self::Gcp),
            "az" | "azure" | "abfs" | "abfss" => Some(Self::Azure),
            "http" | "https" => Some(Self::Http),
            _ => None,
        }
    }

    /// What its options start with, and what its environment variables do.
    fn prefixes(self) -> (&'static str, &'static [&'static str]) {
        match self {
            Self::Aws => ("aws.", &["AWS_"]),
            Self::Gcp => ("gcp.", &["GOOGLE_", "SERVICE_ACCOUNT"]),
            Self::Azure => ("azure.", &["AZURE_", "IDENTITY_ENDPOINT"]),
            Self::Http => ("http.", &[]),
        }
    }

    /// The one name of a setting that has several spellings; `None` if there is no such setting.
    fn key(self, name: &str) -> Option<String> {
        fn canonical<Key: std::str::FromStr + AsRef<str>>(name: &str) -> Option<String> {
            Some(name.parse::<Key>().ok()?.as_ref().to_owned())
        }
        match (self, name) {
            // These are datafusion-cli's own spellings.
            (Self::Aws, "nosign") => self.key("skip_signature"),
            (Self::Aws, "aws_endpoint_url_s3" | "oss.endpoint" | "cos.endpoint") => self.key("endpoint"),
            (Self::Gcp, "application_credentials_path") => self.key("application_credentials"),
            (Self::Aws, _) => canonical::<AmazonS3ConfigKey>(name),
            (Self::Gcp, _) => canonical::<GoogleConfigKey>(name),
            (Self::Azure, _) => canonical::<AzureConfigKey>(name),
            (Self::Http, _) => canonical::<ClientConfigKey>(name),
        }
    }

    /// The settings for a statement's `options`, and for the query of its `url`.
    pub fn given(self, url: &Url, options: &[(String, String)]) -> Result<Settings> {
        let setting = |(option, value): &(String, String)| {
            let (option, prefix) = (option.to_lowercase(), self.prefixes().0);
            match option.strip_prefix(prefix).map(|name| self.key(name)) {
                Some(Some(key)) => Ok((key, value.clone())),
                Some(None) => plan_err!("there is no option '{option}'"),
                None => plan_err!("the options for {}:// start with '{prefix}', unlike '{option}'", url.scheme()),
            }
        };
        let query = url.query().filter(|_| self == Self::Http).map(|query| Ok((QUERY.to_owned(), query.to_owned())));
        options.iter().map(setting).chain(query).collect()
    }

    /// The settings in this process's environment.
    pub fn environment(self) -> Settings {
        let variables =
            std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        // In this order, `AWS_ENDPOINT_URL_S3` wins over `AWS_ENDPOINT_URL`.
        let setting = |(name, value): (String, String)| {
            let is_set = !value.is_empty() && self.prefixes().1.iter().any(|prefix| name.starts_with(prefix));
            Some((is_set.then(|| self.key(&name.to_lowercase()))??, value))
        };
        Settings::from_iter(variables).into_iter().filter_map(setting).collect()
    }
}

/// Whether the value of this setting must not be shown.
pub fn is_secret(key: &str) -> bool {
    ["key", "secret", "token", "proxy_url", QUERY].iter().any(|word| key.contains(word)) && !key.ends_with("_enabled")
}

/// Whether this setting is a credential, or says where to get one.
pub fn is_credential(key: &str) -> bool {
    let sources = ["credentials", "service_account", "client_id", "msi_", "object_id", "_cli", "emulator", "metadata_"];
    let is_for_something_else = key.contains("_sse_") || key == "proxy_url";
    (is_secret(key) || sources.iter().any(|word| key.contains(word))) && !is_for_something_else
}

/// `base` with `changes`. Credentials are not mixed: the session token of one would not fit the keys of the other.
pub fn overlaid(base: &Settings, changes: &Settings) -> Settings {
    let has_credentials = changes.keys().any(|key| is_credential(key));
    let kept = base.iter().filter(|(key, _)| !(has_credentials && is_credential(key)));
    kept.chain(changes).map(|(key, value)| (key.clone(), value.clone())).collect()
}

/// All that makes a client. It has no `Debug`, as it holds secrets.
#[derive(Clone, PartialEq, Eq)]
pub struct Connection {
    pub provider: Provider,
    /// The bucket or server, without a path.
    pub url: String,
    /// The settings from a statement, which win over `environment`.
    pub given: Settings,
    pub environment: Settings,
}

/// The part of `url` that names its bucket or server.
pub fn bucket_of(url: &Url) -> &str {
    &url[..Position::BeforePath]
}

impl Connection {
    /// Whether it is for a bucket of Amazon's own, and nothing says in which region.
    pub fn lacks_region(&self) -> bool {
        self.provider == Provider::Aws
            && !self.settings().keys().any(|key| key.ends_with("region") || key == "aws_endpoint")
    }

    fn settings(&self) -> Settings {
        overlaid(&self.environment, &self.given)
    }

    /// Makes the client, which sends nothing yet.
    pub fn connect(&self) -> Result<Arc<CheckedStore>> {
        if self.url.contains(NOT_IN_URIS) {
            return plan_err!("{} is not the name of a bucket or a server", self.url);
        }
        let mut settings = self.settings();
        settings.iter().try_for_each(|(key, value)| self.check(key, value, &settings))?;
        let secrets = settings.iter().filter(|(key, _)| is_secret(key)).map(|(_, value)| value.clone());
        let (secrets, query) = (Vec::from_iter(secrets), settings.remove(QUERY));

        // Without credentials, `object_store` would ask the cloud's metadata service, which elsewhere never answers.
        let is_signed = settings.keys().any(|key| is_credential(key) || key.ends_with("skip_signature"));
        let is_anonymous = !is_signed && self.provider != Provider::Http && !self.has_gcloud_login();
        settings.extend(is_anonymous.then(|| ("skip_signature".to_owned(), "true".to_owned())));
        let denial_advice = is_anonymous.then(|| {
            let (prefix, variables) = self.provider.prefixes();
            format!(
                "No credentials are set. Give them as {}* variables or '{prefix}*' options, \
                 or set '{prefix}skip_signature' to 'false' for the machine's own identity",
                variables[0]
            )
        });
        let client = self.client(&settings, query.as_deref()).map_err(|error| {
            let cause = with_values_masked(error.to_string(), secrets.iter().map(String::as_str));
            plan_datafusion_err!("cannot connect to {}: {cause}", self.url)
        })?;
        Ok(Arc::new(CheckedStore::new(client, &self.url, secrets, denial_advice)))
    }

    /// Rejects the values on which `object_store` would panic, or fail without naming the cause.
    fn check(&self, key: &str, value: &str, settings: &Settings) -> Result<()> {
        let (url, prefix) = (&self.url, self.provider.prefixes().0);
        let endpoint = Url::parse(value)
            .ok()
            .filter(|url| Provider::of(url) == Some(Provider::Http) && !value.contains(NOT_IN_URIS));
        let allows_http = settings.get("allow_http").is_some_and(|value| !value.eq_ignore_ascii_case("false"));
        match (key, endpoint) {
            // These are files, or JSON.
            _ if key.starts_with("google_service") || key.ends_with("_file") || key.ends_with("_credentials") => Ok(()),
            _ if key.ends_with("certificate") || key.ends_with("user_agent") || key.starts_with("proxy_") => Ok(()),
            _ if !value.bytes().all(|byte| byte.is_ascii_graphic() || (byte == b' ' && key.contains("timeout"))) => {
                plan_err!("the setting {key} for {url} has a space, a line break or a character that is not ASCII")
            }
            (_, endpoint) if ENDPOINTS.contains(&key) => match endpoint {
                None => plan_err!("the endpoint for {url} must be a URL that starts with https:// or http://"),
                Some(endpoint) if endpoint.scheme() == "http" && !allows_http => {
                    plan_err!(
                        "the endpoint for {url} is not encrypted. To use it, set '{prefix}allow_http' or {}ALLOW_HTTP to 'true'",
                        self.provider.prefixes().1[0]
                    )
                }
                Some(_) => Ok(()),
            },
            _ => Ok(()),
        }
    }

    /// Whether `gcloud auth application-default login` has left the file that `object_store` reads.
    fn has_gcloud_login(&self) -> bool {
        let folder =
            std::env::var_os("APPDATA").map(Into::into).or_else(|| Some(std::env::home_dir()?.join(".config")));
        self.provider == Provider::Gcp
            && folder.is_some_and(|folder| folder.join("gcloud/application_default_credentials.json").exists())
    }

    fn client(&self, settings: &Settings, query: Option<&str>) -> object_store::Result<Arc<dyn ObjectStore>> {
        // The builders have the same methods, but no common trait.
        macro_rules! build {
            ($builder:expr, $url:expr) => {{
                let retry = RetryConfig { retry_timeout: RETRY_TIMEOUT, ..RetryConfig::default() };
                let mut builder = $builder.with_url($url).with_retry(retry);
                for (key, value) in settings {
                    builder = builder.with_config(key.parse()?, value);
                }
                Ok(Arc::new(builder.build()?))
            }};
        }
        match self.provider {
            Provider::Aws => build!(AmazonS3Builder::new(), &self.url),
            Provider::Gcp => build!(GoogleCloudStorageBuilder::new(), self.url.replacen("gcs:", "gs:", 1)),
            Provider::Azure => build!(MicrosoftAzureBuilder::new(), &self.url),
            Provider::Http => {
                let allows_http = self.url.starts_with("http:").to_string();
                let url = query.map_or(self.url.clone(), |query| format!("{}/?{query}", self.url));
                build!(HttpBuilder::new().with_config(ClientConfigKey::AllowHttp, allows_http), url)
            }
        }
    }
}
