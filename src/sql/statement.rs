//! Parses SQL, and puts its as-of and nearest joins in parentheses so that a `RelationPlanner` is asked about them.
//!
//! ```text
//! a JOIN b ON … ASOF JOIN c … JOIN d ON …    ──►    (a JOIN b ON … ASOF JOIN c …) JOIN d ON …
//! ```

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::sql::parser::{CopyToSource, CopyToStatement, Statement};
use datafusion::sql::sqlparser::ast::{Select, TableFactor, TableWithJoins, VisitMut, VisitorMut};

use super::asof::{USAGE, is_as_of, parenthesized};
use super::asof_syntax::mark_as_of_joins;
use super::foreign_expressions::ForeignExpressions;
use super::nearest_join::{is_nearest, malformed, mark_nearest_joins};
use super::table_call::TableLookup;
use super::tokens::Tokens;

/// Parses one statement as [`SessionState::sql_to_statement`] does, and makes its `ASOF` and `NEAREST` joins
/// and its `OVERLAPS` ready to be planned.
///
/// This is for engines that call [`SessionState::statement_to_plan`] themselves. With a
/// `SessionContext`, [`prefap_sql`](crate::PrefapSessionContextExt::prefap_sql) does both.
///
/// # Errors
///
/// If the text is not one statement, or has such a join while Prefap has not been added to `state`.
pub fn parse_statement(state: &SessionState, sql: &str) -> Result<Statement> {
    let parse = |sql: &str| state.sql_to_statement(sql, &state.config_options().sql_parser.dialect);
    let mut statement = parse(sql).or_else(|error| {
        let mut tokens = Tokens::new(sql);
        let (has_nearest, has_as_of) = (mark_nearest_joins(&mut tokens)?, mark_as_of_joins(&mut tokens));
        tokens.edited().map_or(Err(error), |edited| parse(&edited)).map_err(|error| match error.find_root() {
            _ if has_nearest => {
                malformed(format_args!("{}. This statement has a NEAREST join", error.strip_backtrace()))
            }
            // The parser only says which word it expected.
            DataFusionError::SQL(fault, _) if has_as_of => {
                DataFusionError::Plan(format!("{fault}. Is it the ASOF JOIN? {USAGE}"))
            }
            _ => error,
        })
    })?;
    let mut nesting = JoinParentheses::default();
    visit_statement(&mut statement, &mut nesting);
    visit_statement(&mut statement, &mut ForeignExpressions);
    if let Some(join) = nesting.own_join.filter(|_| !state.table_functions().contains_key(TableLookup::NAME)) {
        return plan_err!("{join} needs a session with Prefap: call enable_prefap or with_prefap first");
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

/// An AST visitor that puts each as-of or nearest join, with all joins before it, in parentheses.
#[derive(Default)]
struct JoinParentheses {
    /// The kind of the last one.
    own_join: Option<&'static str>,
}

impl JoinParentheses {
    fn nest(&mut self, from: &mut TableWithJoins) {
        for join in std::mem::take(&mut from.joins) {
            let kind =
                [(is_as_of(&join), "ASOF JOIN"), (is_nearest(&join), "NEAREST")].into_iter().find(|(is_it, _)| *is_it);
            from.joins.push(join);
            if let Some((_, kind)) = kind {
                *from = TableWithJoins { relation: parenthesized(from.clone()), joins: Vec::new() };
                self.own_join = Some(kind);
            }
        }
    }
}

impl VisitorMut for JoinParentheses {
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
