//! The README's chart: a panel of bars for each race.

use std::path::Path;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::Result;

const PANEL: (u32, u32) = (440, 250);
const NAME_WIDTH: i32 = 135;
const LONGEST_BAR: f64 = 225.0;
const OURS: RGBColor = RGBColor(0, 114, 178);
const THEIRS: RGBColor = RGBColor(170, 176, 184);

pub fn draw(path: &Path, races: &[(String, Vec<(String, f64)>)]) -> Result {
    let rows = races.len().div_ceil(2);
    let page = SVGBackend::new(path, (2 * PANEL.0, rows as u32 * PANEL.1)).into_drawing_area();
    page.fill(&WHITE)?;
    let text = |side| TextStyle::from(("sans-serif", 15)).pos(Pos::new(side, VPos::Center));
    for (panel, (title, bars)) in page.split_evenly((rows, 2)).into_iter().zip(races) {
        let heading = TextStyle::from(("sans-serif", 18, FontStyle::Bold));
        panel.draw_text(&format!("{title}, requests a CPU second"), &heading, (14, 12))?;
        let most = bars.iter().map(|bar| bar.1).fold(1.0, f64::max);
        for (index, (name, rate)) in bars.iter().enumerate() {
            let (y, end) =
                (48 + 23 * index as i32, NAME_WIDTH + (rate / most * LONGEST_BAR) as i32);
            let colour = if index == 0 { OURS } else { THEIRS };
            panel.draw_text(name, &text(HPos::Right), (NAME_WIDTH - 8, y))?;
            panel.draw(&Rectangle::new([(NAME_WIDTH, y - 8), (end, y + 8)], colour.filled()))?;
            panel.draw_text(&format!("{:.1}k", rate / 1e3), &text(HPos::Left), (end + 6, y))?;
        }
    }
    Ok(page.present()?)
}
