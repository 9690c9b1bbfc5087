//! Tables that read well on a terminal and are Markdown too.

use std::fmt;

#[derive(Debug)]
pub struct Table {
    /// The heading comes first.
    rows: Vec<Vec<String>>,
    /// The first columns hold names and are aligned left; the others hold figures.
    name_columns: usize,
}

impl Table {
    pub fn new(names: &[&str], figures: impl IntoIterator<Item = impl ToString>) -> Self {
        let heading = names.iter().map(ToString::to_string).chain(figures.into_iter().map(|title| title.to_string()));
        Self { rows: vec![heading.collect()], name_columns: names.len() }
    }

    pub fn push(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().collect());
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| self.rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max();
        let widths: Vec<usize> = (0..).map_while(width).collect();
        for (number, row) in self.rows.iter().enumerate() {
            for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
                if column < self.name_columns {
                    write!(f, "| {cell:<width$} ")?
                } else {
                    write!(f, "| {cell:>width$} ")?
                }
            }
            writeln!(f, "|")?;
            if number == 0 {
                for (column, &width) in widths.iter().enumerate() {
                    write!(f, "|-{}{}", "-".repeat(width), if column < self.name_columns { '-' } else { ':' })?;
                }
                writeln!(f, "|")?;
            }
        }
        Ok(())
    }
}

/// A figure with `decimals` places and separated thousands, or a dash where there is none.
pub fn figure(value: impl Into<Option<f64>>, decimals: usize) -> String {
    let Some(value) = value.into().filter(|value| value.is_finite()) else { return "-".into() };
    let mut text = format!("{value:.decimals$}");
    let (start, end) = (usize::from(text.starts_with('-')), text.find('.').unwrap_or(text.len()));
    for at in (start + 1..end).rev().skip(2).step_by(3) {
        text.insert(at, ',');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_grouped_by_thousands() {
        let figures = [figure(999.4, 0), figure(999.5, 0), figure(-123_456.78, 1), figure(1e6, 0), figure(f64::NAN, 1)];
        assert_eq!(figures, ["999", "1,000", "-123,456.8", "1,000,000", "-"]);
    }

    #[test]
    fn names_go_left_and_figures_right() {
        let mut table = Table::new(&["mode"], ["µs"]);
        table.push(["ssi".into(), "1.25".into()]);
        assert_eq!(table.to_string(), "| mode |   µs |\n|------|-----:|\n| ssi  | 1.25 |\n");
    }
}
