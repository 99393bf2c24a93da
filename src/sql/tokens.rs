//! Edits SQL text by its tokens, for syntax that DataFusion's parser does not know.

use std::ops::Range;

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};

/// The tokens of a statement without its white space and comments, and the changes that are to be made to them.
pub struct Tokens<'a> {
    sql: &'a str,
    tokens: Vec<TokenWithSpan>,
    /// Ranges of the text that do not overlap, each with what replaces it.
    edits: Vec<(Range<usize>, String)>,
}

impl<'a> Tokens<'a> {
    /// Text that cannot be split into tokens has none.
    pub fn new(sql: &'a str) -> Self {
        let mut tokens = Tokenizer::new(&GenericDialect {}, sql).tokenize_with_location().unwrap_or_default();
        tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
        Self { sql, tokens, edits: Vec::new() }
    }

    pub fn get(&self, position: usize) -> Option<&Token> {
        self.tokens.get(position).map(|token| &token.token)
    }

    pub fn is(&self, position: usize, keyword: &str) -> bool {
        matches!(self.get(position), Some(Token::Word(word)) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(keyword))
    }

    /// Where `keyword` occurs, other than as the first token.
    pub fn positions_of(&self, keyword: &str) -> Vec<usize> {
        (1..self.tokens.len()).filter(|&position| self.is(position, keyword)).collect()
    }

    /// Replaces the tokens from `first` to `last`, and all between them.
    pub fn replace(&mut self, first: usize, last: usize, text: String) {
        self.edits.push((
            offset_of(self.sql, self.tokens[first].span.start)..offset_of(self.sql, self.tokens[last].span.end),
            text,
        ));
    }

    /// The text after the changes. `None` if there are none.
    pub fn edited(mut self) -> Option<String> {
        self.edits.sort_by_key(|(range, _)| range.start);
        let (mut edited, mut copied) = (String::new(), 0);
        for (range, text) in &self.edits {
            edited.extend([self.sql.get(copied..range.start)?, " ", text, " "]);
            copied = range.end;
        }
        (copied > 0).then(|| edited + &self.sql[copied..])
    }
}

/// Lines and columns count from 1, and columns count characters.
fn offset_of(sql: &str, Location { line, column }: Location) -> usize {
    let start: usize = sql.split_inclusive('\n').take(line as usize - 1).map(str::len).sum();
    start + sql[start..].chars().take(column as usize - 1).map(char::len_utf8).sum::<usize>()
}
