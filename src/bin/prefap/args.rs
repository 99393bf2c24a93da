//! The command line's flags.

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

/// Runs SQL on Apache DataFusion, with fast inequality joins.
///
/// Query files by name, as in FROM 'data.csv' or FROM 's3://bucket/folder/'. Without -c or -f,
/// statements are read from standard input.
#[derive(Debug, Parser)]
#[command(name = "prefap", version)]
pub struct Args {
    /// Run these statements, separated by semicolons
    #[arg(short, long, value_name = "SQL", allow_hyphen_values = true)]
    pub command: Vec<String>,

    /// Run the statements in this file, before those of -c
    #[arg(short, long, value_name = "FILE")]
    pub file: Vec<PathBuf>,

    /// How to print results; all but a table are printed as they are computed
    #[arg(long, value_enum, default_value_t = Format::Table)]
    pub format: Format,

    /// Show at most so many rows of a table, or inf for all [default: 40 on a terminal, and otherwise inf]
    #[arg(long, value_name = "ROWS", value_parser = parse_rows)]
    pub maxrows: Option<usize>,

    /// Limit the memory of a query, for example 512M or 2G
    #[arg(short, long, global = true, value_name = "SIZE", value_parser = parse_size)]
    pub memory_limit: Option<usize>,

    /// Print each statement's time to standard error
    #[arg(long)]
    pub timing: bool,

    /// Run queries on these workers, each started with `prefap worker`
    #[cfg(feature = "distributed")]
    #[arg(long, value_name = "URL,URL", value_delimiter = ',', value_parser = parse_worker)]
    pub workers: Vec<url::Url>,

    /// Read the cluster's token from this file [default: the variable PREFAP_TOKEN]
    #[cfg(feature = "distributed")]
    #[arg(long, global = true, value_name = "FILE")]
    pub token_file: Option<PathBuf>,

    /// Trust the workers whose certificate is signed by this authority, in PEM [default: the system's authorities]
    #[cfg(feature = "distributed")]
    #[arg(long, global = true, value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,

    #[cfg(feature = "distributed")]
    #[command(subcommand)]
    pub role: Option<Role>,
}

impl Args {
    pub fn reads_standard_input(&self) -> bool {
        self.command.is_empty() && self.file.is_empty()
    }
}

#[cfg(feature = "distributed")]
#[derive(Debug, clap::Subcommand)]
pub enum Role {
    /// Serve as a worker. Without a token, whoever reaches it can run any query
    Worker(WorkerArgs),
}

#[cfg(feature = "distributed")]
#[derive(Debug, clap::Args)]
pub struct WorkerArgs {
    /// The address to listen on; port 0 picks a free one
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:7001")]
    pub listen: std::net::SocketAddr,

    /// Serve https with this certificate, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,

    /// The private key of that certificate, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
}

#[cfg(feature = "distributed")]
fn parse_worker(text: &str) -> Result<url::Url, String> {
    let url = text.parse().ok().filter(|url: &url::Url| matches!(url.scheme(), "http" | "https") && url.has_host());
    url.ok_or_else(|| "expected a URL such as http://127.0.0.1:7001".into())
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Table,
    Csv,
    /// As csv, with tabs
    Tsv,
    /// One array of objects
    Json,
    /// One object on each line
    #[value(alias = "jsonl")]
    Ndjson,
}

fn parse_rows(text: &str) -> Result<usize, String> {
    match text.to_lowercase().as_str() {
        "inf" | "infinite" | "none" => Ok(usize::MAX),
        rows => rows.parse().map_err(|_| "expected a number of rows, or inf".to_owned()),
    }
}

fn parse_size(text: &str) -> Result<usize, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_ascii_uppercase();
    let power = ["", "K", "M", "G", "T"].iter().position(|&known| known == unit.trim_end_matches(['I', 'B']));
    match (number.trim().parse::<f64>(), power) {
        (Ok(number), Some(power)) if number > 0.0 => Ok((number * 1024f64.powi(power as i32)) as usize),
        _ => Err("expected a positive number with an optional unit K, M, G or T, such as 2G".into()),
    }
}
