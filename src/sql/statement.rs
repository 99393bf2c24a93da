//! Parses SQL, and puts its as-of joins in parentheses so that a `RelationPlanner` is asked about them.
//!
//! ```text
//! a JOIN b ON … ASOF JOIN c … JOIN d ON …    ──►    (a JOIN b ON … ASOF JOIN c …) JOIN d ON …
//! ```

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::sql::parser::{CopyToSource, CopyToStatement, Statement};
use datafusion::sql::sqlparser::ast::{Select, TableFactor, TableWithJoins, VisitMut, VisitorMut};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

use super::asof::{USAGE, is_as_of, parenthesized};
use super::table_call::TableLookup;

/// Parses one statement as [`SessionState::sql_to_statement`] does, and makes its `ASOF JOIN`s ready to be planned.
///
/// This is for engines that call [`SessionState::statement_to_plan`] themselves. With a
/// `SessionContext`, [`prefap_sql`](crate::PrefapSessionContextExt::prefap_sql) does both.
///
/// # Errors
///
/// If the text is not one statement, or has an `ASOF JOIN` while Prefap has not been added to `state`.
pub fn parse_statement(state: &SessionState, sql: &str) -> Result<Statement> {
    let parsed = state.sql_to_statement(sql, &state.config_options().sql_parser.dialect);
    let mut statement = parsed.map_err(|error| with_as_of_usage(error, sql))?;
    let mut nesting = AsOfParentheses::default();
    visit_statement(&mut statement, &mut nesting);
    if nesting.has_as_of_join && !state.table_functions().contains_key(TableLookup::NAME) {
        return plan_err!("ASOF JOIN needs a session with Prefap: call enable_prefap or with_prefap first");
    }
    Ok(statement)
}

/// Runs a `sqlparser` visitor over one of DataFusion's statements, also inside `COPY` and `EXPLAIN`.
pub fn visit_statement(statement: &mut Statement, visitor: &mut impl VisitorMut) {
    let _ = match statement {
        Statement::Statement(statement) => statement.visit(visitor),
        Statement::CopyTo(CopyToStatement { source: CopyToSource::Query(query), .. }) => query.visit(visitor),
        Statement::Explain(explain) => return visit_statement(&mut explain.statement, visitor),
        _ => return,
    };
}

/// Adds the syntax of `ASOF JOIN` to a parse error, if `sql` has that keyword. Other engines spell the join
/// differently, and the parser only says which word it expected.
fn with_as_of_usage(error: DataFusionError, sql: &str) -> DataFusionError {
    let tokens = Tokenizer::new(&GenericDialect {}, sql).tokenize().unwrap_or_default();
    let is_as_of = |token: &Token| matches!(token, Token::Word(word) if word.keyword == Keyword::ASOF);
    match error.find_root() {
        DataFusionError::SQL(fault, _) if tokens.iter().any(is_as_of) => {
            DataFusionError::Plan(format!("{fault}. Is it the ASOF JOIN? {USAGE}"))
        }
        _ => error,
    }
}

/// An AST visitor that puts each as-of join, with all joins before it, in parentheses.
#[derive(Default)]
struct AsOfParentheses {
    has_as_of_join: bool,
}

impl AsOfParentheses {
    fn nest(&mut self, from: &mut TableWithJoins) {
        for join in std::mem::take(&mut from.joins) {
            let is_last = is_as_of(&join);
            from.joins.push(join);
            if is_last {
                *from = TableWithJoins { relation: parenthesized(from.clone()), joins: Vec::new() };
                self.has_as_of_join = true;
            }
        }
    }
}

impl VisitorMut for AsOfParentheses {
    type Break = ();

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        select.from.iter_mut().for_each(|from| self.nest(from));
        ControlFlow::Continue(())
    }

    fn post_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::NestedJoin { table_with_joins, .. } = factor {
            self.nest(table_with_joins);
        }
        ControlFlow::Continue(())
    }
}
