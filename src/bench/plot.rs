//! Bar charts as self-contained SVG: a panel for each workload, a labelled bar for each contender.

use std::fmt;

use super::contender::Contender;
use super::table::figure;

const PANEL_WIDTH: usize = 440;
const NAME_WIDTH: usize = 150;
const BAR_WIDTH: f64 = 220.0;
const LINE_HEIGHT: usize = 18;
const MARGIN: usize = 16;
const PANELS_ACROSS: usize = 2;

pub struct Plot {
    pub title: String,
    pub decimals: usize,
    pub panels: Vec<Panel>,
}

pub struct Panel {
    pub title: String,
    pub bars: Vec<(Contender, f64)>,
}

impl fmt::Display for Plot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let row_height =
            |row: &[Panel]| (row.iter().map(|panel| panel.bars.len()).max().unwrap_or(0) + 2) * LINE_HEIGHT;
        let mut top = MARGIN + 3 * LINE_HEIGHT;
        let width = 2 * MARGIN + PANEL_WIDTH * PANELS_ACROSS;
        let height = top + self.panels.chunks(PANELS_ACROSS).map(row_height).sum::<usize>();
        let title = escape(&self.title);
        writeln!(f, r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" role="img""#)?;
        writeln!(f, r##" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12" fill="#222">"##)?;
        writeln!(f, r#"<title>{title}</title><rect width="100%" height="100%" fill="white"/>"#)?;
        writeln!(f, r#"<text x="{MARGIN}" y="{}" font-size="16" font-weight="bold">{title}</text>"#, 2 * MARGIN)?;
        for row in self.panels.chunks(PANELS_ACROSS) {
            for (column, panel) in row.iter().enumerate() {
                writeln!(f, r#"<g transform="translate({} {top})">"#, MARGIN + column * PANEL_WIDTH)?;
                panel.draw(f, self.decimals)?;
                writeln!(f, "</g>")?;
            }
            top += row_height(row);
        }
        writeln!(f, "</svg>")
    }
}

impl Panel {
    /// Bars start at zero, and the longest fills the panel.
    fn draw(&self, f: &mut fmt::Formatter<'_>, decimals: usize) -> fmt::Result {
        writeln!(f, r#"<text font-weight="bold">{}</text>"#, escape(&self.title))?;
        let longest = self.bars.iter().map(|&(_, value)| value).fold(f64::MIN_POSITIVE, f64::max);
        for (line, &(contender, value)) in (1..).zip(&self.bars) {
            let (y, length) = (line * LINE_HEIGHT, value.max(0.0) / longest * BAR_WIDTH);
            let colour = match contender {
                _ if !contender.prevents_anomalies() => "#bbb",
                Contender::Unskew(_) => "#0072b2",
                _ => "#e69f00",
            };
            writeln!(f, r#"<text x="{}" y="{y}" text-anchor="end">{contender}</text>"#, NAME_WIDTH - 6)?;
            writeln!(f, r#"<rect x="{NAME_WIDTH}" y="{}" width="{length:.1}" height="13" fill="{colour}"/>"#, y - 11)?;
            writeln!(
                f,
                r#"<text x="{:.1}" y="{y}">{}</text>"#,
                NAME_WIDTH as f64 + length + 5.0,
                figure(value, decimals)
            )?;
        }
        Ok(())
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
