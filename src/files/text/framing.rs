//! Finds where the last complete row of a text ends.

use std::io::Read;

use memchr::{memchr2, memrchr};

use super::dialect::Dialect;

/// A row that is longer has most likely left a quote open.
pub const MAX_ROW_BYTES: usize = 256 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    Csv(Dialect),
    /// An object on each line.
    JsonLines,
    /// Objects on any number of lines, also within arrays.
    Json,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Place {
    Outside,
    Quoted,
    Escaped,
    AfterQuote,
    Comment,
}

#[derive(Debug)]
pub struct Framing {
    syntax: Syntax,
    place: Place,
    /// The JSON objects that are open.
    depth: usize,
    /// The start of a row that is not complete yet.
    rest: Vec<u8>,
}

impl Framing {
    pub fn new(syntax: Syntax) -> Self {
        Self { syntax, place: Place::Outside, depth: 0, rest: Vec::new() }
    }

    /// The rows that these next bytes complete. Each keeps its length.
    pub fn push(&mut self, bytes: &[u8]) -> Vec<u8> {
        self.rest.extend(bytes);
        self.cut(bytes.len())
    }

    /// The same for up to `limit` bytes of `reader`; `None` at its end.
    pub fn read(&mut self, reader: &mut dyn Read, limit: usize) -> std::io::Result<Option<Vec<u8>>> {
        self.rest.reserve(limit);
        let new = reader.take(limit as u64).read_to_end(&mut self.rest)?;
        Ok((new > 0).then(|| self.cut(new)))
    }

    fn cut(&mut self, new: usize) -> Vec<u8> {
        let mut text = std::mem::take(&mut self.rest);
        let from = text.len() - new;
        let end = match self.syntax {
            Syntax::Csv(dialect) => self.last_csv_end(&mut text, from, &dialect),
            Syntax::JsonLines => memrchr(b'\n', &text[from..]).map(|last| from + last + 1),
            Syntax::Json => self.last_json_end(&mut text, from),
        };
        match end {
            Some(end) => self.rest = text.split_off(end),
            None => std::mem::swap(&mut self.rest, &mut text),
        }
        text
    }

    pub fn is_overlong(&self) -> bool {
        self.rest.len() > MAX_ROW_BYTES
    }

    /// The last row, if it lacks its line end; `None` if a CSV text ends within quotes.
    pub fn finish(&mut self) -> Option<Vec<u8>> {
        let mut text = std::mem::take(&mut self.rest);
        let Syntax::Csv(dialect) = self.syntax else { return Some(text) };
        text.extend((!text.is_empty()).then_some(dialect.terminator.unwrap_or(b'\n')));
        Some(text).filter(|_| !matches!(self.place, Place::Quoted | Place::Escaped))
    }

    fn last_csv_end(&mut self, text: &mut [u8], mut at: usize, dialect: &Dialect) -> Option<usize> {
        let (mut end, quote) = (None, dialect.quote);
        while at < text.len() {
            let next = |other: Option<u8>| memchr2(quote, other.unwrap_or(quote), &text[at..]).map(|own| at + own);
            (self.place, at) = match self.place {
                Place::Escaped => (Place::Quoted, at + 1),
                Place::AfterQuote if text[at] == quote => (Place::Quoted, at + 1),
                Place::Comment if !dialect.ends_row(text[at]) => (Place::Comment, at + 1),
                Place::AfterQuote | Place::Comment => (Place::Outside, at),
                Place::Quoted => match next(dialect.escape) {
                    Some(stop) => (if text[stop] == quote { Place::AfterQuote } else { Place::Escaped }, stop + 1),
                    None => break,
                },
                Place::Outside => {
                    let stop = next(dialect.comment).unwrap_or(text.len());
                    end = text[at..stop].iter().rposition(|&own| dialect.ends_row(own)).map(|own| at + own + 1).or(end);
                    (if stop < text.len() { enter(text, stop, dialect) } else { Place::Outside }, stop + 1)
                }
            };
        }
        end
    }

    /// Blanks out the brackets and commas between the objects.
    fn last_json_end(&mut self, text: &mut [u8], from: usize) -> Option<usize> {
        let mut end = None;
        for (position, byte) in text.iter_mut().enumerate().skip(from) {
            match (self.place, *byte) {
                (Place::Escaped, _) | (Place::Outside, b'"') => self.place = Place::Quoted,
                (Place::Quoted, b'\\') => self.place = Place::Escaped,
                (Place::Quoted, b'"') => self.place = Place::Outside,
                (Place::Outside, b'{') => self.depth += 1,
                (Place::Outside, b'}') => self.depth = self.depth.saturating_sub(1),
                (Place::Outside, b'[' | b',' | b']') if self.depth == 0 => *byte = b' ',
                _ => {}
            }
            if self.depth == 0 && self.place == Place::Outside && matches!(byte, b'}' | b'\n') {
                end = Some(position + 1);
            }
        }
        end
    }
}

/// A quote opens only at the start of a field. One that comes after padding is moved there, where a reader expects it.
fn enter(text: &mut [u8], at: usize, dialect: &Dialect) -> Place {
    if text[at] != dialect.quote {
        return if at == 0 || dialect.ends_row(text[at - 1]) { Place::Comment } else { Place::Outside };
    }
    let is_padding = |&&byte: &&u8| dialect.is_padded && byte == b' ' && byte != dialect.delimiter;
    let start = at - text[..at].iter().rev().take_while(is_padding).count();
    if start > 0 && text[start - 1] != dialect.delimiter && !dialect.ends_row(text[start - 1]) {
        return Place::Outside;
    }
    text.swap(start, at);
    Place::Quoted
}
