//! The study's tables.

use statrs::distribution::{ContinuousCDF, StudentsT};
use statrs::statistics::Statistics;

use crate::Result;
use crate::measure::{METRICS, Measured, Run, Series};

fn print_header(title: &str, columns: &[&str]) {
    println!("\n## {title}\n\n| {} |\n{}|", columns.join(" | "), "|---".repeat(columns.len()));
}

fn series<'a>(measured: &'a Measured, variant: &str) -> Result<&'a Series> {
    Ok(measured.series.iter().find(|series| series.variant == variant).ok_or("a variant is missing")?)
}

pub fn print_section(title: &str, results: &[Measured]) {
    let columns = [
        "experiment",
        "strategy",
        "results",
        "candidates",
        "saving over ftj",
        "compared",
        "ms",
        "input load",
        "output load",
    ];
    print_header(&format!("{title} (medians)"), &columns);
    for measured in results {
        let baseline = series(measured, "ftj").map_or(f64::NAN, |ftj| ftj.median(|run| run.candidates));
        for series in &measured.series {
            let [candidates, time, input, output] = METRICS.map(|(_, metric)| series.median(metric));
            let (results, compared) = (series.median(|run| run.results), series.median(|run| run.compared));
            let saving = 100.0 * (1.0 - candidates / baseline.max(1.0));
            println!(
                "| {} | {} | {results:.0} | {candidates:.0} | {saving:.1}% | {compared:.0} | {time:.3} | {input:.2} | {output:.2} |",
                measured.experiment, series.variant
            );
        }
    }
}

/// The p-value of a paired, one-sided t-test that `ours` is lower; none if the difference never varies.
fn p_value(ours: &Series, theirs: &Series, metric: fn(&Run) -> f64) -> Result<Option<f64>> {
    let gains: Vec<f64> =
        ours.runs.iter().zip(&theirs.runs).map(|(ours, theirs)| metric(theirs) - metric(ours)).collect();
    let (count, mean, deviation) = (gains.len() as f64, gains.iter().mean(), gains.iter().std_dev());
    let distribution = StudentsT::new(0.0, 1.0, count - 1.0)?;
    Ok((deviation > 1e-9).then(|| distribution.sf(mean / deviation * count.sqrt())))
}

pub fn print_t_tests(all: &[Measured]) -> Result<()> {
    let columns = [&["experiment", "strategy"][..], &METRICS.map(|(name, _)| name)].concat();
    print_header("p-values of paired one-sided t-tests: lower than ftj?", &columns);
    for measured in all {
        let ftj = series(measured, "ftj")?;
        for ours in measured.series.iter().filter(|series| series.variant != ftj.variant) {
            let mut cells = Vec::new();
            for (_, metric) in METRICS {
                cells.push(match (p_value(ours, ftj, metric)?, ours.median(metric) < ftj.median(metric)) {
                    (Some(p), _) => format!("{p:.1e}"),
                    (None, true) => "always".to_owned(),
                    (None, false) => "never".to_owned(),
                });
            }
            println!("| {} | {} | {} |", measured.experiment, ours.variant, cells.join(" | "));
        }
    }
    Ok(())
}

pub fn print_verdict(all: &[Measured]) {
    print_header("The best of the others over tuned (medians)", &["experiment", "compared pairs", "time"]);
    for measured in all {
        let lead = |metric: fn(&Run) -> f64| {
            let best = measured.series[1..].iter().map(|series| series.median(metric)).fold(f64::INFINITY, f64::min);
            match (best, measured.series[0].median(metric)) {
                (best, 0.0) => format!("{best:.0} to 0"),
                (best, tuned) => format!("{:.2}x", best / tuned),
            }
        };
        println!("| {} | {} | {} |", measured.experiment, lead(|run| run.compared), lead(|run| run.milliseconds));
    }
}
