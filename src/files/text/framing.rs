//! Splits a byte stream at row boundaries, without parsing the fields.
//!
//! A line end within quotes or within a JSON object ends no row. A small state machine tracks those, and keeps its
//! state between calls, so no byte is scanned again when more arrive. Files and pipes both use it. For CSV:
//!
//! ```text
//! call                 returns        held back
//! push(a,b\n1,"x\n)    a,b\n          1,"x\n
//! push(y"\n2,z)        1,"x\ny"\n     2,z
//! finish()             2,z\n
//! ```

use std::io::Read;

use memchr::{memchr2, memrchr};

use super::dialect::Dialect;

/// A row that is longer has most likely left a quote open.
pub const MAX_ROW_BYTES: usize = 256 << 20;

/// What delimits the rows of a text.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    Csv(Dialect),
    /// An object on each line.
    JsonLines,
    /// Objects on any number of lines, also within arrays.
    Json,
}

/// Where the last scanned byte lies.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum LexerState {
    Outside,
    Quoted,
    Escaped,
    /// After a quote within a quoted CSV field: it closes the field, unless another quote follows.
    AfterQuote,
    /// In the spaces after a quoted CSV field.
    Closed,
    Comment,
}

/// A CSV field that starts with a quote and goes on after the next one, as `"Big" box` does.
#[derive(Debug, Clone, Copy)]
pub struct StrayQuote {
    /// Where the field starts, counted from the end of the rows that were given back before.
    pub offset: usize,
    /// Whether there are line ends between the two quotes, so that taking them as a pair would swallow rows.
    pub spans_rows: bool,
}

/// Takes bytes in any portions, and gives back complete rows.
#[derive(Debug)]
pub struct Framing {
    syntax: Syntax,
    state: LexerState,
    /// The number of JSON objects that are open.
    depth: usize,
    /// The number of arrays that are open around them.
    arrays: usize,
    /// Where the last quoted CSV field starts in `rest`.
    opening: usize,
    stray_quote: Option<StrayQuote>,
    /// The start of a row that is not complete yet.
    rest: Vec<u8>,
}

impl Framing {
    pub fn new(syntax: Syntax) -> Self {
        Self {
            syntax,
            state: LexerState::Outside,
            depth: 0,
            arrays: 0,
            opening: 0,
            stray_quote: None,
            rest: Vec::new(),
        }
    }

    /// Appends `bytes`, and returns the rows that they complete. A row may be edited in place, but keeps its length.
    pub fn push(&mut self, bytes: &[u8]) -> Vec<u8> {
        self.rest.extend(bytes);
        self.take_complete_rows(bytes.len())
    }

    /// Like `push`, with up to `limit` bytes of `reader`. Returns `None` at its end.
    pub fn read(&mut self, reader: &mut dyn Read, limit: usize) -> std::io::Result<Option<Vec<u8>>> {
        self.rest.reserve(limit);
        let new = reader.take(limit as u64).read_to_end(&mut self.rest)?;
        Ok((new > 0).then(|| self.take_complete_rows(new)))
    }

    /// Scans the last `new` bytes of `rest`, and splits off all up to the last row end.
    fn take_complete_rows(&mut self, new: usize) -> Vec<u8> {
        let mut text = std::mem::take(&mut self.rest);
        let from = text.len() - new;
        let end = match self.syntax {
            Syntax::Csv(dialect) => self.last_csv_end(&mut text, from, &dialect),
            Syntax::JsonLines => memrchr(b'\n', &text[from..]).map(|last| from + last + 1),
            Syntax::Json => self.last_json_end(&mut text, from),
        };
        match end {
            Some(end) => (self.rest, self.opening) = (text.split_off(end), self.opening.saturating_sub(end)),
            None => std::mem::swap(&mut self.rest, &mut text),
        }
        text
    }

    pub fn is_overlong(&self) -> bool {
        self.rest.len() > MAX_ROW_BYTES
    }

    /// Takes the worst stray quote in the bytes since the last call.
    pub fn stray_quote(&mut self) -> Option<StrayQuote> {
        self.stray_quote.take()
    }

    /// The last row, if it lacks its line end; `None` if a CSV text ends within quotes, or JSON within an array.
    pub fn finish(&mut self) -> Option<Vec<u8>> {
        let mut text = std::mem::take(&mut self.rest);
        let Syntax::Csv(dialect) = self.syntax else { return Some(text).filter(|_| self.arrays == 0) };
        text.extend((!text.is_empty()).then_some(dialect.terminator.unwrap_or(b'\n')));
        Some(text).filter(|_| !matches!(self.state, LexerState::Quoted | LexerState::Escaped))
    }

    fn last_csv_end(&mut self, text: &mut [u8], mut at: usize, dialect: &Dialect) -> Option<usize> {
        let (mut end, quote) = (None, dialect.quote);
        while at < text.len() {
            let next =
                |other: Option<u8>| memchr2(quote, other.unwrap_or(quote), &text[at..]).map(|offset| at + offset);
            (self.state, at) = match self.state {
                LexerState::Escaped => (LexerState::Quoted, at + 1),
                LexerState::AfterQuote if text[at] == quote => (LexerState::Quoted, at + 1),
                LexerState::Comment if !dialect.ends_row(text[at]) => (LexerState::Comment, at + 1),
                LexerState::Comment => (LexerState::Outside, at),
                LexerState::AfterQuote | LexerState::Closed
                    if text[at] == dialect.delimiter || dialect.ends_row(text[at]) =>
                {
                    (LexerState::Outside, at)
                }
                LexerState::AfterQuote | LexerState::Closed if matches!(text[at], b' ' | b'\r') => {
                    (LexerState::Closed, at + 1)
                }
                LexerState::AfterQuote | LexerState::Closed => {
                    if self.stray_quote.is_none_or(|known| !known.spans_rows) {
                        let spans_rows = text[self.opening..at].iter().any(|&byte| dialect.ends_row(byte));
                        self.stray_quote = Some(StrayQuote { offset: self.opening, spans_rows });
                    }
                    (LexerState::Outside, at)
                }
                LexerState::Quoted => match next(dialect.escape) {
                    Some(stop) => {
                        (if text[stop] == quote { LexerState::AfterQuote } else { LexerState::Escaped }, stop + 1)
                    }
                    None => break,
                },
                LexerState::Outside => {
                    let stop = next(dialect.comment).unwrap_or(text.len());
                    end = text[at..stop]
                        .iter()
                        .rposition(|&byte| dialect.ends_row(byte))
                        .map(|offset| at + offset + 1)
                        .or(end);
                    self.opening = stop;
                    (if stop < text.len() { enter(text, stop, dialect) } else { LexerState::Outside }, stop + 1)
                }
            };
        }
        end
    }

    /// The offset after the last complete object. Blanks out the brackets and commas of an enclosing array.
    fn last_json_end(&mut self, text: &mut [u8], from: usize) -> Option<usize> {
        let mut end = None;
        for (position, byte) in text.iter_mut().enumerate().skip(from) {
            match (self.state, *byte) {
                (LexerState::Escaped, _) | (LexerState::Outside, b'"') => self.state = LexerState::Quoted,
                (LexerState::Quoted, b'\\') => self.state = LexerState::Escaped,
                (LexerState::Quoted, b'"') => self.state = LexerState::Outside,
                (LexerState::Outside, b'{') => self.depth += 1,
                (LexerState::Outside, b'}') => self.depth = self.depth.saturating_sub(1),
                (LexerState::Outside, b'[' | b',' | b']') if self.depth == 0 => {
                    self.arrays = (self.arrays + usize::from(*byte == b'[')).saturating_sub(usize::from(*byte == b']'));
                    *byte = b' ';
                }
                _ => {}
            }
            if self.depth == 0 && self.state == LexerState::Outside && matches!(byte, b'}' | b'\n') {
                end = Some(position + 1);
            }
        }
        end
    }
}

/// The state after the quote or comment character at `at`.
///
/// A quote opens only at the start of a field. One that follows padding is moved there, where the parser expects it.
fn enter(text: &mut [u8], at: usize, dialect: &Dialect) -> LexerState {
    if text[at] != dialect.quote {
        return if at == 0 || dialect.ends_row(text[at - 1]) { LexerState::Comment } else { LexerState::Outside };
    }
    let is_padding = |&&byte: &&u8| dialect.is_padded && byte == b' ' && byte != dialect.delimiter;
    let start = at - text[..at].iter().rev().take_while(is_padding).count();
    if start > 0 && text[start - 1] != dialect.delimiter && !dialect.ends_row(text[start - 1]) {
        return LexerState::Outside;
    }
    text.swap(start, at);
    LexerState::Quoted
}
