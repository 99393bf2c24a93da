//! Restates the `ASOF JOIN` of DuckDB and ClickHouse in the one form that DataFusion's parser knows.
//!
//! A marker stands in for the missing `MATCH_CONDITION`, and says whether unmatched rows are kept:
//!
//! ```text
//! r ASOF LEFT JOIN s ON r.t >= s.t      ──►      r ASOF JOIN s MATCH_CONDITION (marker) ON r.t >= s.t
//! ```

use datafusion::common::JoinType;
use datafusion::sql::sqlparser::ast::Expr;
use datafusion::sql::sqlparser::tokenizer::Token;

use super::tokens::Tokens;

const MARKERS: [(&str, JoinType); 2] = [("prefap_asof_inner", JoinType::Inner), ("prefap_asof_left", JoinType::Left)];

/// The type of the join, if `match_condition` is a marker.
pub fn marked_type(match_condition: &Expr) -> Option<JoinType> {
    let Expr::Identifier(name) = match_condition else { return None };
    MARKERS.into_iter().find_map(|(marker, join_type)| (name.value == marker).then_some(join_type))
}

/// Edits each such join. Returns whether the statement has the keyword `ASOF` at all.
pub fn mark_as_of_joins(tokens: &mut Tokens) -> bool {
    let positions = tokens.positions_of("ASOF");
    for &as_of in &positions {
        // The type may stand before or after the keyword.
        let is_type = |position: &usize| ["LEFT", "OUTER", "INNER"].iter().any(|word| tokens.is(*position, word));
        let (first, join) = (
            as_of - (0..as_of).rev().take_while(is_type).count(),
            as_of + 1 + (as_of + 1..).take_while(is_type).count(),
        );
        let has = |word| (first..join).any(|position| tokens.is(position, word));
        let is_name = ["AS", "FROM", "JOIN"].iter().any(|word| tokens.is(as_of - 1, word))
            || tokens.get(as_of - 1) == Some(&Token::Period);
        let is_join = tokens.is(join, "JOIN") && !is_name && (has("LEFT") || !has("OUTER"));
        let Some(clause) = next_clause(tokens, join + 1).filter(|_| is_join) else { continue };
        let (marker, has_inner) = (MARKERS[usize::from(has("LEFT"))].0, has("INNER"));
        match ["ON", "USING"].into_iter().find(|word| tokens.is(clause, word)) {
            Some(word) => tokens.replace(clause, clause, format!("MATCH_CONDITION ({marker}) {word}")),
            // With a `MATCH_CONDITION`, it is always a left join.
            None if has_inner => continue,
            None => {}
        }
        tokens.replace(first, join, "ASOF JOIN".to_owned());
    }
    !positions.is_empty()
}

/// The position of the `ON`, `USING` or `MATCH_CONDITION` after the table that starts at `start`.
fn next_clause(tokens: &Tokens, start: usize) -> Option<usize> {
    let mut depth = 0usize;
    for position in start.. {
        match tokens.get(position)? {
            Token::LParen => depth += 1,
            Token::RParen => depth = depth.checked_sub(1)?,
            _ if depth > 0 => {}
            _ if tokens.is(position, "JOIN") => return None,
            _ if ["ON", "USING", "MATCH_CONDITION"].iter().any(|word| tokens.is(position, word)) => {
                return Some(position);
            }
            _ => {}
        }
    }
    None
}
