//! Finds the secrets in the text of a statement or an error, so that they can be masked.
//!
//! It searches the raw text rather than tokens, since a statement with a stray quote has its secrets too.

use std::sync::LazyLock;

use regex::{Captures, Regex};

const MASK: &str = "***";

/// The name of an option for a key or a token, also as other tools spell it.
const OPTION: &str = r"(?i-u:\b(?:(?:aws|gcp|google|azure|s3)[._]\w*(?:key|secret|token|proxy_url)\w*|secret_access_key|access_key_id|session_token|account_key|sas_token|service_account_key))";

/// The value of such an option, the user and password of a URL, and its query. Each is the one group that takes part.
static SECRETS: LazyLock<[Regex; 3]> = LazyLock::new(|| {
    let gap = r"(?:[\s=:]|(?i-u:to)\s|(?s:/\*.*?\*/)|--.*)*";
    let quoted = r#"'((?:[^']|'')*)|"([^"]*)|\$[[:word:]]*\$([^$]*)"#;
    // Only after a name in quotes is a bare word a value, and not the rest of `SELECT aws_key FROM t`.
    let value = format!(r#"{OPTION}(?:['"]{gap},?{gap}(?:{quoted}|([^\s,)]+))|{gap}(?:{quoted}))"#);
    let user = r#"(?i-u:https?)://([^\s/@'"]+)@|://[^\s/:@'"]*:([^\s'"]+?)@"#;
    // In a bucket's URL, a `?` is more often a wildcard.
    let query = r#"(?i-u:https?)://[^\s?'"]*\?([^\s'"]+)|://[^\n?'"]*\?([-[:word:]]+=[^\s'"]*)"#;
    [&value, user, query].map(|pattern| Regex::new(pattern).expect("it is valid"))
});

/// The secrets that `text` has.
pub fn secrets_in(text: &str) -> impl Iterator<Item = &str> {
    let matches = SECRETS.iter().flat_map(|secret| secret.captures_iter(text));
    matches.filter_map(|groups| Some(groups.iter().skip(1).flatten().next()?.as_str()))
}

/// `text` with `***` for each secret in it.
pub fn masked(text: &str) -> String {
    let mask = |groups: &Captures| {
        let (whole, secret) = (groups.get_match(), groups.iter().skip(1).flatten().next());
        let range = secret.map_or(0..0, |secret| secret.start() - whole.start()..secret.end() - whole.start());
        [&whole.as_str()[..range.start], MASK, &whole.as_str()[range.end..]].concat()
    };
    SECRETS.iter().fold(text.to_owned(), |text, secret| secret.replace_all(&text, mask).into_owned())
}

/// `text` with `***` wherever it repeats one of `secrets`. Very short ones are left, as any text has those.
pub fn with_values_masked<'a>(text: String, secrets: impl IntoIterator<Item = &'a str>) -> String {
    secrets.into_iter().filter(|secret| secret.len() > 3).fold(text, |text, secret| text.replace(secret, MASK))
}
