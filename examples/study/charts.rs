//! The study's charts: one file for each section, with a panel for each metric.

use std::path::Path;

use plotters::prelude::*;

use crate::Result;
use crate::measure::{METRICS, Measured};

/// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLORS: [RGBColor; 8] = [
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(204, 121, 167),
    RGBColor(240, 228, 66),
    RGBColor(90, 90, 90),
];

pub fn draw(path: &Path, title: &str, results: &[Measured]) -> Result<()> {
    let page = SVGBackend::new(path, (1400, 760)).into_drawing_area();
    page.fill(&WHITE)?;
    let (legend, panels) = page.titled(title, ("sans-serif", 26))?.split_vertically(36);
    let variants = results[0].series.len();
    for ((series, color), x) in results[0].series.iter().zip(COLORS).zip((80..).step_by(160)) {
        legend.draw(&Rectangle::new([(x, 10), (x + 14, 24)], color.filled()))?;
        legend.draw(&Text::new(series.variant, (x + 20, 11), ("sans-serif", 17)))?;
    }

    for (panel, (name, metric)) in panels.split_evenly((2, 2)).iter().zip(METRICS) {
        // Each experiment is scaled to its largest value, as they differ by orders of magnitude.
        let mut chart = ChartBuilder::on(panel)
            .caption(format!("{name}, as a share of the largest"), ("sans-serif", 18))
            .margin(10)
            .x_label_area_size(26)
            .y_label_area_size(40)
            .build_cartesian_2d(-0.5..results.len() as f64 - 0.5, 0.0..1.0)?;
        let label = |x: &f64| match results.get(x.round() as usize) {
            Some(measured) if (x - x.round()).abs() < 1e-6 => measured.experiment.clone(),
            _ => String::new(),
        };
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .x_labels(2 * results.len() + 1)
            .x_label_formatter(&label)
            .draw()?;

        for (position, measured) in results.iter().enumerate() {
            let values: Vec<f64> = measured.series.iter().map(|series| series.median(metric)).collect();
            let (largest, width) = (values.iter().copied().fold(f64::MIN_POSITIVE, f64::max), 0.8 / variants as f64);
            chart.draw_series(values.iter().zip(COLORS).enumerate().map(|(bar, (value, color))| {
                let left = position as f64 - 0.4 + bar as f64 * width;
                Rectangle::new([(left, 0.0), (left + 0.9 * width, value / largest)], color.filled())
            }))?;
        }
    }
    Ok(page.present()?)
}
