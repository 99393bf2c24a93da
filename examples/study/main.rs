//! Repeats the study of the Prefap paper, for the tuned engine and the five published algorithms.
//!
//! ```sh
//! cargo run --release --example study -- [--stocks FOLDER] [--out FOLDER] [--runs N]
//! ```
//!
//! Tables go to standard output as Markdown, and charts to `--out` (default `target/study`).
//! `--stocks` names a folder of `TICKER.csv` files with the columns `date` and `high`;
//! without it, the experiments on stock prices are left out.

mod charts;
mod experiments;
mod measure;
mod report;

use std::path::PathBuf;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

struct Options {
    stocks: Option<PathBuf>,
    out: PathBuf,
    runs: usize,
}

fn options() -> Result<Options> {
    let mut options = Options { stocks: None, out: "target/study".into(), runs: 30 };
    let mut args = std::env::args().skip(1);
    while let Some(flag) = args.next() {
        match (flag.as_str(), args.next()) {
            ("--stocks", Some(folder)) => options.stocks = Some(folder.into()),
            ("--out", Some(folder)) => options.out = folder.into(),
            ("--runs", Some(runs)) if runs.parse().is_ok_and(|runs: usize| runs > 1) => options.runs = runs.parse()?,
            _ => return Err("usage: study [--stocks FOLDER] [--out FOLDER] [--runs N], with N at least 2".into()),
        }
    }
    Ok(options)
}

async fn study() -> Result<()> {
    let options = options()?;
    std::fs::create_dir_all(&options.out)?;
    let sections = experiments::sections(options.stocks.as_deref()).await?;
    let total: usize = sections.iter().map(|section| section.experiments.len()).sum();

    let (mut done, mut all) = (0, Vec::new());
    for section in sections {
        let mut results = Vec::new();
        for experiment in &section.experiments {
            done += 1;
            eprintln!("[{done}/{total}] {}: {}", section.title, experiment.name);
            results.push(measure::repeat(experiment, section.variants, options.runs).await?);
        }
        report::print_section(&section.title, &results);
        charts::draw(&options.out.join(format!("{}.svg", section.file)), &section.title, &results)?;
        all.extend(results);
    }
    report::print_t_tests(&all)?;
    report::print_verdict(&all);
    eprintln!("The charts are in {}.", options.out.display());
    Ok(())
}

#[tokio::main]
async fn main() -> std::process::ExitCode {
    let outcome = study().await.inspect_err(|error| eprintln!("error: {error}"));
    if outcome.is_ok() { std::process::ExitCode::SUCCESS } else { std::process::ExitCode::FAILURE }
}
