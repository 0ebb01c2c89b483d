//! Rows of text in aligned columns.

use super::output::{self, Style};

/// Prints the first row as a heading. Columns that hold only numbers are aligned to the right.
pub fn print(indent: &str, rows: &[Vec<String>]) {
    let cells = |column: usize| rows.iter().filter_map(move |row| row.get(column));
    let layout = |column: usize| {
        let width = cells(column).map(|cell| cell.chars().count()).max().unwrap_or(0);
        (width, cells(column).skip(1).all(|cell| cell.parse::<f64>().is_ok()))
    };
    let layouts: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(layout).collect();
    for (index, row) in rows.iter().enumerate() {
        let pad = |(cell, &(width, is_numeric)): (&String, &(usize, bool))| {
            if is_numeric { format!("{cell:>width$}") } else { format!("{cell:width$}") }
        };
        let line = row.iter().zip(&layouts).map(pad).collect::<Vec<_>>().join("  ");
        let line = format!("{indent}{}", line.trim_end());
        output::line(if index == 0 { output::paint(Style::Bold, line) } else { line });
    }
}

/// Formats a number with up to two decimals.
pub fn number(value: f64) -> String {
    ((value * 100.0).round() / 100.0).to_string()
}

pub fn yes_or_no(answer: bool) -> String {
    if answer { "yes" } else { "no" }.to_owned()
}
