//! The paper's experiments and their streams.

use std::path::Path;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::Float64Type;
use datafusion::prelude::SessionContext;
use rand::prelude::*;
use rand_distr::{Normal, Zeta};

use crate::Result;

/// A name, and the `prefap.*` settings that it stands for.
pub type Variant = (&'static str, &'static [(&'static str, &'static str)]);

const STRATEGIES: &[Variant] = &[
    ("tuned", &[("strategy", "tuned")]),
    ("paper", &[("strategy", "paper")]),
    ("ftj", &[("strategy", "ftj")]),
    ("cfs", &[("strategy", "cfs")]),
    ("obt", &[("strategy", "obt")]),
    ("rbm", &[("strategy", "rbm")]),
];

const ABLATIONS: &[Variant] = &[
    STRATEGIES[0],
    STRATEGIES[1],
    ("no pre-filter", &[("strategy", "paper"), ("prefilter", "false")]),
    ("no amalgamation", &[("strategy", "paper"), ("amalgamate", "false")]),
    STRATEGIES[2],
    STRATEGIES[3],
    STRATEGIES[4],
    STRATEGIES[5],
];

#[derive(Clone)]
pub enum Stream {
    Uniform(f64, f64),
    Zipf(f64),
    Normal(f64),
    Recorded(Vec<f64>),
}

impl Stream {
    /// One window. A recorded stream gives its first rows, and may have fewer.
    pub fn window(&self, rows: usize, rng: &mut StdRng) -> Result<Vec<f64>> {
        Ok(match self {
            Self::Uniform(low, high) => (0..rows).map(|_| rng.random_range(*low..*high)).collect(),
            Self::Zipf(exponent) => Zeta::new(*exponent)?.sample_iter(rng).take(rows).collect(),
            Self::Normal(mean) => Normal::new(*mean, 1.0)?.sample_iter(rng).take(rows).collect(),
            Self::Recorded(values) => values.iter().copied().take(rows).collect(),
        })
    }
}

#[derive(Clone)]
pub struct Experiment {
    pub name: String,
    pub streams: Vec<Stream>,
    /// Between each stream and the next.
    pub operators: &'static [&'static str],
    pub partitions: usize,
    pub window_size: usize,
}

impl Experiment {
    fn new(name: &str, streams: Vec<Stream>, operators: &'static [&'static str]) -> Self {
        Self { name: name.to_owned(), streams, operators, partitions: 10, window_size: 1000 }
    }

    fn with_partitions(self, partitions: usize) -> Self {
        Self { name: format!("{} p={partitions}", self.name), partitions, ..self }
    }

    fn with_window(self, window_size: usize) -> Self {
        Self { name: format!("{} w={window_size}", self.name), window_size, ..self }
    }
}

pub struct Section {
    pub title: String,
    pub file: &'static str,
    pub variants: &'static [Variant],
    pub experiments: Vec<Experiment>,
}

async fn recorded(sql: &str) -> Result<Stream> {
    let batches = SessionContext::new().enable_url_table().sql(sql).await?.collect().await?;
    Ok(Stream::Recorded(
        batches.iter().flat_map(|batch| batch.column(0).as_primitive::<Float64Type>().iter().flatten()).collect(),
    ))
}

async fn wind(month: u8) -> Result<Stream> {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/data/wind.csv");
    recorded(&format!("SELECT wind_speed_ms FROM '{file}' WHERE date_part('month', ts) = {month} ORDER BY ts, station"))
        .await
}

async fn prices(folder: &Path, tickers: &[&str], days: &str) -> Result<Vec<Stream>> {
    let mut streams = Vec::new();
    for ticker in tickers {
        let file = folder.join(format!("{ticker}.csv"));
        streams.push(
            recorded(&format!("SELECT high::DOUBLE FROM '{}' WHERE {days} ORDER BY date", file.display())).await?,
        );
    }
    Ok(streams)
}

pub async fn sections(stocks: Option<&Path>) -> Result<Vec<Section>> {
    use Stream::*;
    let uniform = vec![Uniform(20.0, 50.0), Uniform(10.0, 40.0), Uniform(0.0, 30.0)];
    let mut two_way = vec![
        Experiment::new("uniform", uniform[..2].to_vec(), &["<="]),
        Experiment::new("Zipf", vec![Zipf(1.2), Zipf(1.3)], &["<="]),
        Experiment::new("wind", vec![wind(6).await?, wind(10).await?], &[">="]),
    ];
    let mut three_way = vec![Experiment::new("uniform x3", uniform, &["<", "<="])];
    let mut ablation = vec![two_way[0].clone().with_partitions(5)];
    let normal = Experiment::new("normal", vec![Normal(1.2), Normal(1.0)], &[">"]);
    let by_partitions = [3, 5, 8, 10].map(|partitions| normal.clone().with_partitions(partitions)).to_vec();
    let shifted = Experiment::new("uniform", vec![Uniform(0.0, 15.0), Uniform(5.0, 20.0)], &[">"]);
    let mut by_window = [1000, 2000, 5000, 10_000].map(|rows| shifted.clone().with_window(rows)).to_vec();

    if let Some(folder) = stocks {
        let days = "date BETWEEN '2017-01-03' AND '2019-12-31'";
        let three = Experiment::new("FB ADBE IBM", prices(folder, &["FB", "ADBE", "IBM"], days).await?, &[">=", "<"]);
        two_way.push(Experiment::new("IBM MSFT", prices(folder, &["IBM", "MSFT"], days).await?, &["<="]));
        three_way.push(three.clone());
        ablation.push(
            Experiment::new("JNJ MSFT", prices(folder, &["JNJ", "MSFT"], days).await?, &["<="]).with_partitions(5),
        );
        ablation.push(three.with_partitions(5));
        // The sweep goes as far as the files have days for.
        let all_days = Experiment::new("FDX ADBE", prices(folder, &["FDX", "ADBE"], "true").await?, &[">"]);
        let is_covered = |&rows: &usize| {
            all_days.streams.iter().all(|stream| matches!(stream, Recorded(days) if days.len() >= rows))
        };
        by_window.extend(
            [1000, 2000, 5000, 10_000].into_iter().filter(is_covered).map(|rows| all_days.clone().with_window(rows)),
        );
    }

    let section =
        |title: &str, file, variants, experiments| Section { title: title.to_owned(), file, variants, experiments };
    Ok(vec![
        section("Two streams", "two_way", STRATEGIES, two_way),
        section("Three streams", "three_way", STRATEGIES, three_way),
        section("Ablation", "ablation", ABLATIONS, ablation),
        section("Number of partitions", "partitions", STRATEGIES, by_partitions),
        section("Window size", "window_size", STRATEGIES, by_window),
    ])
}
