//! Reads SQL text and cuts it into statements.

use std::path::Path;

use datafusion::common::{Result, exec_datafusion_err};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

const BYTE_ORDER_MARK: char = '\u{feff}';

pub fn read(path: &Path) -> Result<String> {
    let name = path.display();
    let bytes = std::fs::read(path).map_err(|error| exec_datafusion_err!("cannot read {name}: {error}"))?;
    decode(bytes, &name.to_string())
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

/// SQL text that may arrive in pieces.
#[derive(Debug, Default)]
pub struct Script {
    text: String,
    /// Where the next statement starts.
    start: usize,
}

impl Script {
    pub fn push(&mut self, text: &str) {
        self.text.drain(..std::mem::take(&mut self.start));
        self.text.push_str(text.trim_start_matches(BYTE_ORDER_MARK));
    }

    /// The next statement that has its semicolon.
    pub fn next_statement(&mut self) -> Option<String> {
        loop {
            let rest = &self.text[self.start..];
            // A semicolon in a string, a quoted name or a comment does not come out as a token.
            let mut prefixes = rest.match_indices(';').map(|(position, _)| &rest[..=position]);
            let statement =
                prefixes.find(|prefix| tokens(prefix).is_some_and(|tokens| tokens.contains(&Token::SemiColon)))?;
            self.start += statement.len();
            if !is_blank(statement) {
                return Some(statement.trim().to_owned());
            }
        }
    }

    /// What follows the last semicolon, unless it is blank.
    pub fn rest(&self) -> Option<&str> {
        Some(self.text[self.start..].trim()).filter(|rest| !is_blank(rest))
    }
}

fn tokens(sql: &str) -> Option<Vec<Token>> {
    Tokenizer::new(&GenericDialect {}, sql).tokenize().ok()
}

fn is_blank(sql: &str) -> bool {
    tokens(sql)
        .is_some_and(|tokens| tokens.iter().all(|token| matches!(token, Token::Whitespace(_) | Token::SemiColon)))
}
