//! Finds the comment and track lines above the data of a CSV file.
//!
//! A `#` also starts headers and values, so a line is a comment only if it cannot be a row of the table below it:
//!
//! ```text
//! # sensor 7       a comment: it has one field, and the rows have two
//! #id,level        the header
//! 1,2.5
//! ```

use super::csv_header::{MAX_TITLE_ROWS, filled_width};
use crate::files::text::dialect::Dialect;

/// Whether this is one of the lines with which genome browsers start a BED file.
pub fn is_track_line(line: &[u8]) -> bool {
    (line.starts_with(b"track ") && line.contains(&b'='))
        || [&b"browser position "[..], b"browser hide ", b"browser pack ", b"browser dense ", b"browser full "]
            .iter()
            .any(|start| line.starts_with(start))
}

/// The length in bytes of the comments at the start of `text`.
///
/// `is_typed` tells a number, a date or a missing value from text. `position` is the column of the position in a
/// format of genomics, in which every `#` line but the header is a comment.
pub fn comment_bytes(
    text: &[u8],
    dialect: &Dialect,
    position: Option<usize>,
    is_typed: impl Fn(&str) -> bool,
) -> usize {
    let (mut marked, mut body) = (Vec::new(), 0);
    for line in text.split_inclusive(|&byte| byte == b'\n' || byte == b'\r') {
        if line.starts_with(b"#") || is_track_line(line) {
            marked.push((line.trim_ascii(), body + line.len()));
        } else if !line.trim_ascii().is_empty() {
            break;
        }
        body += line.len();
    }
    if marked.is_empty() {
        return 0;
    }
    let rows = dialect.first_rows(&text[body..], 2);
    let has_values = |row: &Vec<String>| row.iter().any(|cell| is_typed(cell));
    let has_header = matches!(&rows[..], [first, second] if !has_values(first) && has_values(second));

    let is_comment = |&&(line, _): &&(&[u8], usize)| {
        let cells = dialect.first_rows(line, 1).pop().unwrap_or_default();
        let is_prose = line.len() == 1 || b" #!\t".contains(&line[1]) || is_track_line(line);
        match (position, rows.first()) {
            (Some(position), row) => {
                let fits = cells.len() > 2 && row.is_none_or(|row| row.len() == cells.len());
                let has_position = cells.get(position).is_none_or(|cell| is_typed(cell));
                !fits || has_position || line.starts_with(b"##") || (is_prose && dialect.delimiter == b' ')
            }
            (None, None) => false,
            // A single word such as `#ff0000` is likelier a value, and is left to the search for a title.
            (None, Some(row)) if cells.len() < filled_width(row) => {
                is_prose || !line[1..].iter().all(u8::is_ascii_alphanumeric)
            }
            (None, Some(row)) if filled_width(&cells) > row.len() => is_prose,
            // So is a line that fits the table, unless that search cannot tell: in one column, or among so many lines.
            (None, Some(row)) => is_prose && has_header && (row.len() == 1 || marked.len() >= MAX_TITLE_ROWS),
        }
    };
    let end = marked.iter().rfind(is_comment).map_or(0, |(_, end)| *end);
    end + text[end..].iter().take_while(|byte| end > 0 && b"\r\n".contains(byte)).count()
}
