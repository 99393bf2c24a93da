//! Gives each subquery in an `ORDER BY` a name of its own.
//!
//! DataFusion replaces a sort key by a selected column of the same name, so that
//! `SELECT count(*) … ORDER BY (SELECT count(*) FROM s …)` would sort by the wrong count.
//!
//! Upstream: none found.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, Ident, OrderBy, OrderByKind, Query, SelectItem, SetExpr, VisitMut, VisitorMut, visit_expressions,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;

/// An AST visitor that names the subqueries in every `ORDER BY` of a statement `key#1`, `key#2` and so on.
#[derive(Debug, Default)]
pub struct SortKeyNames {
    count: usize,
}

impl VisitorMut for SortKeyNames {
    type Break = ();

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        let Some(OrderBy { kind: OrderByKind::Expressions(keys), .. }) = &mut query.order_by else {
            return ControlFlow::Continue(());
        };
        let mut naming = Naming { body: &query.body, count: &mut self.count, depth: 0, sets: Vec::new() };
        VisitMut::visit(keys, &mut naming)
    }
}

/// Turns each outermost `(SELECT …)` or `EXISTS (…)` into `(SELECT … AS "key#1")`.
struct Naming<'a> {
    body: &'a SetExpr,
    count: &'a mut usize,
    /// The number of queries around the current expression.
    depth: usize,
    /// The subqueries of `ANY` and `ALL`, which are sets and must not be wrapped in a scalar subquery.
    sets: Vec<Expr>,
}

impl VisitorMut for Naming<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        if let (0, Expr::AnyOp { right, .. } | Expr::AllOp { right, .. }) = (self.depth, expr) {
            self.sets.push(Expr::clone(right));
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        // A subquery that the query also selects or groups by has to stay equal to that copy.
        let stop_at_copy = |part: &Expr| if part == expr { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
        if self.depth == 0
            && matches!(expr, Expr::Subquery(_) | Expr::Exists { .. })
            && !self.sets.contains(expr)
            && visit_expressions(self.body, stop_at_copy).is_continue()
            && let Ok(mut query) =
                Parser::new(&GenericDialect {}).try_with_sql("SELECT 1").and_then(|mut parser| parser.parse_query())
            && let SetExpr::Select(select) = query.body.as_mut()
        {
            *self.count += 1;
            let alias = Ident::with_quote('"', format!("key#{}", self.count));
            select.projection = vec![SelectItem::ExprWithAlias { expr: expr.clone(), alias }];
            *expr = Expr::Subquery(query);
        }
        ControlFlow::Continue(())
    }
}
