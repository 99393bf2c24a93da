//! Lays rows out as a text table.
//!
//! The column widths are known only after the last row, so the cells are buffered: in memory at first, and then on
//! disk.

use std::io::{BufReader, BufWriter, Read, Seek, Write};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::error::Result;
use tempfile::SpooledTempFile;
use unicode_width::UnicodeWidthStr;

const MEMORY_BYTES: usize = 4 << 20;

/// A table that is being collected.
pub struct Grid {
    /// The cells row by row, each as its length and then its text. The first row is the header.
    cells: BufWriter<SpooledTempFile>,
    widths: Vec<usize>,
    rows: usize,
}

impl Grid {
    pub fn new<'a>(names: impl ExactSizeIterator<Item = &'a String>) -> Result<Self> {
        let cells = BufWriter::new(SpooledTempFile::new(MEMORY_BYTES));
        let mut grid = Self { cells, widths: vec![1; names.len()], rows: 0 };
        names.enumerate().try_for_each(|(column, name)| grid.add_cell(column, name))?;
        Ok(grid)
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let (options, mut cell) = (FormatOptions::default().with_display_error(true), String::new());
        let formatters = batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options));
        let formatters = formatters.collect::<Result<Vec<_>, _>>()?;
        for row in 0..batch.num_rows() {
            for (column, formatter) in formatters.iter().enumerate() {
                cell.clear();
                formatter.value(row).write(&mut cell)?;
                self.add_cell(column, &cell)?;
            }
        }
        self.rows += batch.num_rows();
        Ok(())
    }

    fn add_cell(&mut self, column: usize, text: &str) -> Result<()> {
        self.widths[column] = text.split('\n').map(str::width).fold(self.widths[column], usize::max);
        self.cells.write_all(&text.len().to_ne_bytes())?;
        Ok(self.cells.write_all(text.as_bytes())?)
    }

    pub fn write(self, out: &mut impl Write) -> Result<()> {
        let mut cells = self.cells.into_inner().map_err(std::io::Error::from)?;
        cells.rewind()?;
        let (mut cells, mut row) = (BufReader::new(cells), vec![String::new(); self.widths.len()]);
        let rule = String::from_iter(self.widths.iter().map(|width| format!("+{}", "-".repeat(width + 2)))) + "+\n";
        let spaces = " ".repeat(self.widths.iter().max().unwrap_or(&0) + 1);
        for number in 0..=self.rows {
            for cell in &mut row {
                let mut length = [0; size_of::<usize>()];
                cells.read_exact(&mut length)?;
                cell.clear();
                cells.by_ref().take(usize::from_ne_bytes(length) as u64).read_to_string(cell)?;
            }
            out.write_all(if number <= 1 { rule.as_bytes() } else { b"" })?;
            let height = row.iter().map(|cell| cell.split('\n').count()).max().unwrap_or(1);
            let mut lines = Vec::from_iter(row.iter().map(|cell| cell.split('\n')));
            for _ in 0..height {
                for (lines, width) in lines.iter_mut().zip(&self.widths) {
                    let line = lines.next().unwrap_or_default();
                    write!(out, "| {line}{}", &spaces[..=width - line.width()])?;
                }
                out.write_all(b"|\n")?;
            }
        }
        Ok(out.write_all(rule.repeat(if self.rows == 0 { 2 } else { 1 }).as_bytes())?)
    }
}
