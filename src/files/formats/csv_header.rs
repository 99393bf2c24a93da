//! Tells the header of a CSV file from a title above it, and from a row of data.
//!
//! The main test is that of most CSV sniffers: a header has text above columns whose values are *typed*, that is
//! numbers, dates, times or booleans. A title fills fewer cells than the rows below, or is set off from them by an
//! empty row.
//!
//! ```text
//! Orders of 2024     title: one cell, and then a gap
//!
//! id,amount          header: text above numbers
//! 1,9.5              data
//! 2,120
//! ```

use crate::files::columns::evidence::{InferenceRules, is_placeholder};
use crate::files::columns::numerals::is_number;

pub const MAX_TITLE_ROWS: usize = 30;

/// One row of the sample.
pub struct Row {
    /// The fields, trimmed.
    pub cells: Vec<String>,
    /// The number of fields that had spaces around their value.
    pub padded_cells: usize,
    /// Whether it has two delimiters in a row, or one at either end.
    pub has_runs: bool,
    /// The number of characters before its last value.
    pub last_offset: usize,
    /// The offsets from the end of the row before to the end of this one.
    pub bytes: std::ops::Range<usize>,
    /// Whether an empty row precedes it.
    pub follows_gap: bool,
}

impl Row {
    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    pub fn filled_width(&self) -> usize {
        filled_width(&self.cells)
    }
}

/// The number of cells up to the last that is not empty.
pub fn filled_width(cells: &[String]) -> usize {
    cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
}

/// The first rows of a file, without the empty ones.
pub struct FirstRows<'a> {
    pub rules: &'a InferenceRules,
    pub rows: Vec<Row>,
}

impl FirstRows<'_> {
    /// The number of title rows, if there are any. `is_usual` says whether the delimiter is one that text seldom holds
    /// unquoted.
    pub fn title_rows(&self, is_usual: bool) -> Option<usize> {
        let filled_width = self.rows[self.rows.len() / 2..].iter().map(Row::filled_width).max()?;
        // An index column often has no name.
        let is_full = |index: &usize| {
            self.rows[*index].cells.get(1..filled_width).is_some_and(|cells| cells.iter().all(|cell| !cell.is_empty()))
        };
        let full = (0..self.rows.len().min(MAX_TITLE_ROWS)).filter(is_full);
        let is_remark = |row: &Row| row.cells[0].starts_with('#') || row.cells[0].ends_with(':');
        let has_values = |row: &Row| row.cells.iter().any(|cell| self.rules.is_typed(cell));
        let is_names = |&index: &usize| {
            !is_remark(&self.rows[index])
                && !has_values(&self.rows[index])
                && self.rows.get(index + 1).is_none_or(|next| !next.follows_gap)
        };
        let is_below_title = |&first: &usize| {
            let (above, row) = (&self.rows[..first], &self.rows[first]);
            let is_header = self.rules.given.csv.has_header != Some(false) && !has_values(row);
            let named =
                self.typed_columns(first).filter(|&column| is_header && !is_placeholder(&row.cells[column])).count();
            let are_lines = above.iter().all(|title| title.filled_width() == 1 && !has_values(title));
            let is_set_off = row.follows_gap || above.iter().all(|title| title.filled_width() == 1 || is_remark(title));
            let is_sentence = || is_usual || filled_width > 2 && above.iter().all(|title| title.cells[0].contains(' '));
            let is_caption = are_lines && filled_width > 1 && (row.follows_gap || (is_header && is_sentence()));
            is_caption || (named > usize::from(!is_set_off) && (0..first).all(|index| !self.fits_below(index, first)))
        };
        full.clone().find(is_names).filter(is_below_title).or_else(|| full.clone().next().filter(is_below_title))
    }

    /// The first values of `column` below the row at `above`, without the missing ones.
    fn values(&self, column: usize, above: usize) -> impl Iterator<Item = &String> + Clone {
        self.rows[above + 1..]
            .iter()
            .filter_map(move |row| row.cells.get(column))
            .filter(|cell| !is_placeholder(cell))
            .take(20)
    }

    /// The columns in which most values below the row at `above` are typed.
    pub fn typed_columns(&self, above: usize) -> impl Iterator<Item = usize> {
        (0..self.rows[above].cells.len()).filter(move |&column| {
            let values = self.values(column, above);
            2 * values.clone().filter(|cell| self.rules.is_typed(cell)).count() > values.count()
        })
    }

    /// Whether the row at `position` looks like data: it is typed or missing in each of `typed_columns(above)`.
    fn fits_below(&self, position: usize, above: usize) -> bool {
        let cells = &self.rows[position].cells;
        let fits =
            |column: usize| cells.get(column).is_some_and(|cell| is_placeholder(cell) || self.rules.is_typed(cell));
        cells.iter().any(|cell| self.rules.is_typed(cell)) && self.typed_columns(above).all(fits)
    }

    /// Whether the row at `position` is a header; `None` if it can be either, as `ann,2000` above `bob,1500`.
    pub fn is_header(&self, position: usize) -> Option<bool> {
        if !self.fits_below(position, position) {
            return Some(true);
        }
        // Columns may also be named by years, by a run of numbers, or by dates above numbers.
        let cells = &self.rows[position].cells;
        let typed = Vec::from_iter((0..cells.len()).filter(|&column| self.rules.is_typed(&cells[column])));
        let below = || typed.iter().flat_map(|&column| self.values(column, position));
        let stands_out = |is_label: &dyn Fn(&String) -> bool| {
            typed.iter().all(|&column| is_label(&cells[column]))
                && 2 * below().filter(|cell| is_label(cell)).count() <= below().count()
        };
        let numbers =
            |row: &Row| Vec::from_iter(typed.iter().filter_map(|&column| row.cells.get(column)?.parse::<f64>().ok()));
        let is_run = |row: &Row| {
            let steps = Vec::from_iter(numbers(row).windows(2).map(|pair| pair[1] - pair[0]));
            steps.len() + 1 == typed.len()
                && steps.iter().all(|step| *step != 0.0 && (step / steps[0] - 1.0).abs() < 1e-6)
        };
        let (candidate, others) = (&self.rows[position], &self.rows[position + 1..]);
        if others.is_empty() {
            Some(false)
        } else if stands_out(&|cell| !is_number(cell) && self.rules.is_typed(cell))
            && below().all(|cell| is_number(cell))
        {
            Some(true)
        } else if stands_out(&|cell| cell.parse().is_ok_and(|year: u32| (1900..=2100).contains(&year))) {
            let is_near = |cell: &String| cell.parse().is_ok_and(|value: u32| (1000..4000).contains(&value));
            (typed.len() > 1 && is_run(candidate) || !below().any(is_near)).then_some(true)
        } else if typed.len() > 2 && is_run(candidate) {
            // Rows of data that count up, such as `1,2,3`, go on with the same step.
            let step = |row: &Row| numbers(row).windows(2).next().map(|pair| pair[1] - pair[0]);
            let is_continued = is_run(&others[0]) && step(&others[0]) == step(candidate);
            let is_counting = cells[0] == "0" && step(candidate) == Some(1.0) && others[0].cells[0] != "1";
            Some(is_counting || (typed[0] > 0 && !is_continued))
        } else {
            Some(false)
        }
    }
}
