//! Finds where the last complete row of a stream's text ends.

#[derive(Debug, Clone, Copy)]
pub enum Format {
    Csv { delimiter: u8, has_header: bool },
    Json,
}

/// Where in a CSV field the text has come to. A quote opens only at the start of one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Place {
    Start,
    Plain,
    Quoted,
}

pub struct Framing {
    format: Format,
    place: Place,
}

impl Framing {
    pub fn new(format: Format) -> Self {
        Self { format, place: Place::Start }
    }

    /// How many of these next `bytes` come before the end of a row, if one ends among them.
    pub fn last_end(&mut self, bytes: &[u8]) -> Option<usize> {
        let Format::Csv { delimiter, .. } = self.format else {
            // The decoder itself waits for the rest, should an object go on.
            let line_end = || bytes.iter().rposition(|&byte| byte == b'\n').map(|last| last + 1);
            return if bytes.ends_with(b"}") { Some(bytes.len()) } else { line_end() };
        };
        let mut end = None;
        for (position, &byte) in bytes.iter().enumerate() {
            self.place = match (self.place, byte) {
                // A second quote opens it again.
                (Place::Quoted, b'"') => Place::Start,
                (Place::Quoted, _) | (Place::Start, b'"') => Place::Quoted,
                (_, b'\n' | b'\r') => {
                    end = Some(position + 1);
                    Place::Start
                }
                _ if byte == delimiter => Place::Start,
                _ => Place::Plain,
            };
        }
        end
    }

    pub fn is_in_quotes(&self) -> bool {
        self.place == Place::Quoted
    }
}
