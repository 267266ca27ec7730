//! The curves of a replay, as SVG.

use std::error::Error;
use std::path::Path;

use bytesize::ByteSize;
use plotters::prelude::*;

use super::runs::Replay;

/// Colours that people with colour blindness can tell apart, by Okabe and Ito.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
    RGBColor(0, 0, 0),
];
const FONT: (&str, u32) = ("sans-serif", 17);

/// One curve for each policy: against the capacity of `swept`, or with none against reads.
pub(super) fn draw(
    path: &Path,
    runs: &[Replay],
    swept: Option<&str>,
) -> Result<(), Box<dyn Error>> {
    let mut curves: Vec<(&str, Vec<(f64, f64)>)> = Vec::new();
    for Replay { cache, capacity, curve } in runs {
        let name = cache.trial.name.as_str();
        let points = match capacity {
            Some(bytes) => vec![((*bytes as f64).log2(), cache.score.hit_ratio())],
            None => curve.iter().map(|&(reads, ratio)| (reads as f64, ratio)).collect(),
        };
        match curves.iter_mut().find(|curve| curve.0 == name && capacity.is_some()) {
            Some(curve) => curve.1.extend(points),
            None => curves.push((name, points)),
        }
    }
    let points = || curves.iter().flat_map(|(_, points)| points);
    let left = points().map(|point| point.0).fold(f64::INFINITY, f64::min);
    let right = points().map(|point| point.0).fold(left + 1.0, f64::max);
    let top = points().map(|point| point.1 * 1.08).fold(0.01, f64::max).min(1.0);

    let page = SVGBackend::new(path, (800, 460)).into_drawing_area();
    page.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&page)
        .margin(16)
        .margin_right(40)
        .x_label_area_size(48)
        .y_label_area_size(60)
        .build_cartesian_2d(left..right, 0.0..top)?;
    let label = |x: &f64| match swept {
        Some(_) => ByteSize(x.exp2().round() as u64).to_string(),
        None => format!("{x:.0}"),
    };
    chart
        .configure_mesh()
        .max_light_lines(0)
        .x_labels(8)
        .x_label_formatter(&label)
        .x_desc(swept.map_or("reads".into(), |tier| format!("capacity of {tier}")))
        .y_desc(if swept.is_some() { "hit ratio" } else { "hit ratio so far" })
        .label_style(FONT)
        .draw()?;
    for ((name, points), colour) in curves.into_iter().zip(COLOURS.into_iter().cycle()) {
        let style = colour.filled().stroke_width(2);
        let dot = if swept.is_some() { 3 } else { 0 };
        let series = chart.draw_series(LineSeries::new(points, style).point_size(dot))?;
        series.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    let mut legend = chart.configure_series_labels();
    legend
        .position(SeriesLabelPosition::LowerRight)
        .background_style(WHITE)
        .label_font(FONT)
        .draw()?;
    Ok(page.present()?)
}
