//! Reads SQL text and splits it into statements.
//!
//! A statement runs as soon as its semicolon arrives, so this is an incremental lexer. It knows only where strings,
//! quoted names and comments start and end, since a semicolon within them does not count.
//!
//! ```text
//! push                     next_statement     rest
//! SELECT ';'; SELECT\n     SELECT ';';        SELECT
//! 2;\n                     SELECT\n2;
//! ```

use std::path::Path;

use datafusion::common::{Result, exec_datafusion_err};

const BYTE_ORDER_MARK: char = '\u{feff}';

pub fn read(path: &Path) -> Result<String> {
    decode(read_bytes(path)?, &path.display().to_string())
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(|error| exec_datafusion_err!("cannot read {}: {error}", path.display()))
}

pub fn decode(bytes: Vec<u8>, source: &str) -> Result<String> {
    let text = String::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
    let text = text.ok_or_else(|| exec_datafusion_err!("{source} is not UTF-8 text; save it as UTF-8"))?;
    // With carriage returns alone for line ends, a `--` comment would run on to the end of the file.
    Ok(if text.contains('\n') { text } else { text.replace('\r', "\n") })
}

pub fn is_quit(line: &str) -> bool {
    ["\\q", "quit", "exit"].iter().any(|word| line.trim().trim_end_matches(';').eq_ignore_ascii_case(word))
}

/// SQL text that may arrive a line at a time.
///
/// Each character is looked at once. sqlparser's tokenizer cannot go on in the middle of a string or a
/// comment, so this follows the rules of its generic dialect for where those start and end.
#[derive(Debug, Default)]
pub struct Script {
    text: String,
    /// Where the next statement starts.
    start: usize,
    /// How far the text has been searched for that statement's semicolon.
    scanned: usize,
    /// What is open at `scanned`.
    context: Context,
    /// Whether the statement has more than white space and comments so far.
    has_code: bool,
}

/// The state of the lexer.
#[derive(Debug, Default)]
enum Context {
    #[default]
    Code,
    LineComment,
    BlockComment {
        depth: usize,
    },
    /// A string or a quoted name.
    Quoted {
        end: String,
        has_backslash_escapes: bool,
    },
}

impl Script {
    pub fn push(&mut self, text: &str) {
        self.text.drain(..self.start);
        self.scanned -= std::mem::take(&mut self.start);
        self.text.push_str(text.trim_start_matches(BYTE_ORDER_MARK));
    }

    /// The next statement that has its semicolon.
    pub fn next_statement(&mut self) -> Option<String> {
        while let Some(next) = self.text[self.scanned..].chars().next() {
            let (rest, was_code) = (&self.text[self.scanned..], matches!(self.context, Context::Code));
            self.scanned += self.context.advance(next, rest);
            if was_code && next == ';' {
                let start = std::mem::replace(&mut self.start, self.scanned);
                if std::mem::take(&mut self.has_code) {
                    return Some(self.text[start..self.scanned].trim().to_owned());
                }
            } else if was_code && !next.is_whitespace() {
                self.has_code |= !matches!(self.context, Context::LineComment | Context::BlockComment { .. });
            }
        }
        None
    }

    /// What follows the last statement, unless it is blank.
    pub fn rest(&self) -> Option<&str> {
        let is_unfinished = self.has_code || matches!(self.context, Context::BlockComment { .. });
        is_unfinished.then(|| self.text[self.start..].trim())
    }
}

impl Context {
    /// Moves past the next token or character of `text`, whose first character is `first`. Returns its length in bytes.
    fn advance(&mut self, first: char, text: &str) -> usize {
        let (length, next) = match self {
            Self::Code => token(first, text),
            Self::LineComment if first == '\n' => (1, Self::Code),
            Self::BlockComment { depth } if text.starts_with("/*") => (2, Self::BlockComment { depth: *depth + 1 }),
            Self::BlockComment { depth: 1 } if text.starts_with("*/") => (2, Self::Code),
            Self::BlockComment { depth } if text.starts_with("*/") => (2, Self::BlockComment { depth: *depth - 1 }),
            Self::Quoted { has_backslash_escapes: true, .. } if first == '\\' => {
                return text.chars().take(2).map(char::len_utf8).sum();
            }
            // A doubled quote stands for itself.
            Self::Quoted { end, .. } if end.len() == 1 && text.starts_with(&**end) && text[1..].starts_with(first) => {
                return 2;
            }
            Self::Quoted { end, .. } if text.starts_with(&**end) => (end.len(), Self::Code),
            _ => return first.len_utf8(),
        };
        *self = next;
        length
    }
}

/// The length of the word, symbol or opening delimiter that `code` starts with, and what that opens.
fn token(first: char, code: &str) -> (usize, Context) {
    let quoted = |end: &str| Context::Quoted { end: end.to_owned(), has_backslash_escapes: false };
    let length_of = |text: &str, belongs: fn(char) -> bool| text.find(|c| !belongs(c)).unwrap_or(text.len());
    match first {
        '-' if code.starts_with("--") => (2, Context::LineComment),
        '/' if code.starts_with("/*") => (2, Context::BlockComment { depth: 1 }),
        '\'' | '"' | '`' => (1, quoted(&code[..1])),
        // `$tag$` opens a string, and `$1` is a parameter.
        '$' => match 1 + length_of(&code[1..], |c| c.is_alphanumeric() || c == '_') {
            end if code[end..].starts_with('$') => (end + 1, quoted(&code[..=end])),
            end => (end, Context::Code),
        },
        _ if first.is_alphabetic() || first == '_' => {
            let length = length_of(code, |c| c.is_alphabetic() || c.is_ascii_digit() || "_$@#".contains(c));
            let (word, rest) = code.split_at(length);
            let mut after = rest.chars();
            // Some letters before a quote change how the string ends.
            match (word, after.next(), after.next()) {
                ("e" | "E" | "x" | "X", Some('\''), _) => {
                    (length + 1, Context::Quoted { end: "'".to_owned(), has_backslash_escapes: true })
                }
                ("r" | "R", ..) if rest.starts_with("'''") || rest.starts_with("\"\"\"") => {
                    (length + 3, quoted(&rest[..3]))
                }
                ("q" | "Q" | "nq" | "nQ" | "Nq" | "NQ", Some('\''), Some(open)) => {
                    let close = "([{<".find(open).and_then(|bracket| ")]}>".chars().nth(bracket)).unwrap_or(open);
                    (length + 1 + open.len_utf8(), quoted(&format!("{close}'")))
                }
                _ => (length, Context::Code),
            }
        }
        _ => (first.len_utf8(), Context::Code),
    }
}
