//! Evaluates `LIKE` where each row has a pattern of its own, and prepares its operands for a [`Trie`].
//!
//! Arrow compiles a regular expression whenever such a pattern changes, which takes far longer than matching it.
//!
//! [`Trie`]: crate::algorithm::index::trie::Trie

use std::str::Chars;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::cast;
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{LikeExpr, Literal};

use super::scope::{Reads, Scope};
use crate::algorithm::index::trie::{FIRST_MARK, Strings, WILDCARD};
use crate::expressions::{RowExpr, evaluate};
use crate::side::{Side, Sides};

/// Ends a text, and a pattern that has no `%`.
const END: u8 = FIRST_MARK;

/// `text LIKE pattern`, where the two are of different sides.
#[derive(Debug, Clone)]
pub struct Like {
    pub operands: Sides<RowExpr>,
    pattern_side: Side,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Token {
    Literal(char),
    /// `_`
    AnyCharacter,
    /// `%`
    AnyText,
}

impl Like {
    pub fn of(scope: &Scope, predicate: &PhysicalExprRef) -> Option<Self> {
        let like = as_plain_like(predicate)?;
        let Reads::One(pattern_side) = scope.reads(like.pattern()) else { return None };
        let operands =
            Sides::with(pattern_side, scope.over_pairs(like.pattern()).ok()?, scope.over_pairs(like.expr()).ok()?);
        Some(Self { operands, pattern_side })
    }

    /// Appends one string for each of `values`, which are the operands of `side`. It has one symbol for each character,
    /// up to a pattern's first `%`. Characters beyond ASCII share their symbols, so the trie finds only candidates.
    pub fn append_symbols(&self, side: Side, values: &ArrayRef, strings: &mut Strings) -> Result<()> {
        let symbol = |letter: char| {
            if letter.is_ascii() { letter as u8 } else { 0x80 + (letter as u32 % u32::from(FIRST_MARK - 0x80)) as u8 }
        };
        for value in cast(values, &DataType::Utf8View)?.as_string_view() {
            match value {
                // Each side has its own mark for NULL, which thus equals nothing on the other.
                None => strings.push([END + 1 + side as u8]),
                Some(text) if side != self.pattern_side => strings.push(text.chars().map(symbol).chain([END])),
                Some(pattern) => {
                    let mut rest = pattern.chars();
                    let tokens = std::iter::from_fn(|| next_token(&mut rest)).map(Some).chain([None]);
                    strings.push(tokens.map_while(|token| match token {
                        Some(Token::Literal(letter)) => Some(symbol(letter)),
                        Some(Token::AnyCharacter) => Some(WILDCARD),
                        Some(Token::AnyText) => None,
                        None => Some(END),
                    }));
                }
            }
        }
        Ok(())
    }
}

/// `predicate`, if it is a `LIKE` whose pattern is not constant.
pub fn as_plain_like(predicate: &PhysicalExprRef) -> Option<&LikeExpr> {
    predicate
        .downcast_ref::<LikeExpr>()
        .filter(|like| !like.negated() && !like.case_insensitive() && !like.pattern().is::<Literal>())
}

/// The rows on which `like` is true.
pub fn where_like(like: &LikeExpr, rows: &RecordBatch) -> Result<BooleanBuffer> {
    let views = |operand| -> Result<_> { Ok(cast(&evaluate(operand, rows)?, &DataType::Utf8View)?) };
    let (texts, patterns) = (views(like.expr())?, views(like.pattern())?);
    let pairs = texts.as_string_view().iter().zip(patterns.as_string_view());
    Ok(pairs.map(|(text, pattern)| text.zip(pattern).is_some_and(|(text, pattern)| is_like(text, pattern))).collect())
}

/// After a mismatch, only the last `%` has to take one more character, since it can stand in for the earlier ones.
fn is_like(text: &str, pattern: &str) -> bool {
    let (mut text, mut pattern, mut retry) = (text.chars(), pattern.chars(), None);
    loop {
        match next_token(&mut pattern) {
            Some(Token::AnyText) if pattern.as_str().is_empty() => return true,
            Some(Token::AnyText) => retry = Some((text.clone(), pattern.clone())),
            token => match (token, text.next()) {
                (token, None) => return token.is_none(),
                (Some(Token::AnyCharacter), _) => {}
                (Some(Token::Literal(wanted)), Some(letter)) if wanted == letter => {}
                _ => {
                    let Some((from, after)) = &mut retry else { return false };
                    from.next();
                    (text, pattern) = (from.clone(), after.clone());
                }
            },
        }
    }
}

/// As in Arrow, a backslash at the end stands for itself.
#[inline]
fn next_token(pattern: &mut Chars) -> Option<Token> {
    Some(match pattern.next()? {
        '%' => Token::AnyText,
        '_' => Token::AnyCharacter,
        '\\' => Token::Literal(pattern.next().unwrap_or('\\')),
        letter => Token::Literal(letter),
    })
}
