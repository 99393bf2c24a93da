//! Gives subqueries distinct names, where the names that DataFusion derives would clash.
//!
//! It names a scalar subquery after that query's own column, and every `EXISTS` alike. So
//! `SELECT k, (SELECT k FROM s …)` has two columns `k`, and `sum((SELECT count(*) …))` has one name for any two
//! subqueries. It rejects both. The statement is then planned again, after these changes to its AST:
//!
//! ```text
//! select item    (SELECT k FROM s)    ──►    (SELECT k FROM s) AS "(SELECT k FROM s)"
//! argument       sum((SELECT …))      ──►    sum(CASE WHEN 0 = 0 THEN (SELECT …) END), then 1 = 1, …
//! ```
//!
//! Upstream: none found.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, SchemaError};
use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, CaseWhen, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Select, SelectItem,
    TableFactor, Value, Visit, Visitor, VisitorMut, visit_expressions,
};

/// Whether a planning error may come from two expressions with the same name.
pub fn is_name_clash(error: &DataFusionError) -> bool {
    match error.find_root() {
        DataFusionError::SchemaError(fault, _) => !matches!(**fault, SchemaError::FieldNotFound { .. }),
        DataFusionError::Plan(message) => message.contains("unique expression names"),
        _ => false,
    }
}

/// An AST visitor that makes both changes. A select item that has an alias keeps it.
#[derive(Debug, Default)]
pub struct SubqueryNames {
    pub has_named_any: bool,
    /// The function arguments with a subquery so far. Equal ones get equal numbers, so that a `GROUP BY` still matches
    /// its select list.
    arguments: Vec<Expr>,
}

impl SubqueryNames {
    /// Whether two different arguments call table functions. DataFusion silently takes two aggregates for one if their
    /// subqueries differ only as `range(10)` and `range(99)` do; see [`super::scan_equality`].
    pub fn has_lookalikes(&self) -> bool {
        let mut calling =
            self.arguments.iter().filter(|argument| Visit::visit(*argument, &mut TableFunctionSearch).is_break());
        calling.next().is_some_and(|first| calling.any(|other| other != first))
    }
}

/// An AST visitor that breaks at the first call of a table function.
struct TableFunctionSearch;

impl Visitor for TableFunctionSearch {
    type Break = ();

    fn pre_visit_table_factor(&mut self, item: &TableFactor) -> ControlFlow<()> {
        let is_call = matches!(item, TableFactor::Table { args: Some(_), .. });
        if is_call { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

impl VisitorMut for SubqueryNames {
    type Break = ();

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        let mut names = Vec::new();
        for item in &mut select.projection {
            if let SelectItem::UnnamedExpr(expr) = item
                && has_subquery(expr)
            {
                let text = expr.to_string();
                let copies = names.iter().filter(|&other| *other == text).count();
                let name = if copies == 0 { text.clone() } else { format!("{text}:{copies}") };
                *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: Ident::with_quote('"', name) };
                names.push(text);
                self.has_named_any = true;
            }
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let Expr::Function(call) = expr else { return ControlFlow::Continue(()) };
        let FunctionArguments::List(list) = &mut call.args else { return ControlFlow::Continue(()) };
        let arguments = list.args.iter_mut().filter_map(|argument| match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(argument)) => Some(argument),
            _ => None,
        });
        for argument in arguments.chain(call.filter.as_deref_mut()).filter(|argument| has_subquery(argument)) {
            self.arguments.push(argument.clone());
            let number = self.arguments.iter().take_while(|&other| other != argument).count();
            *argument = numbered(argument.clone(), number);
            self.has_named_any = true;
        }
        ControlFlow::Continue(())
    }
}

fn has_subquery(expr: &Expr) -> bool {
    let stop_at_subquery = |part: &Expr| match part {
        Expr::Subquery(_) | Expr::Exists { .. } | Expr::InSubquery { .. } => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    };
    visit_expressions(expr, stop_at_subquery).is_break()
}

/// `CASE WHEN 7 = 7 THEN value END`, which the optimizer reduces to `value` once the names are settled.
fn numbered(value: Expr, number: usize) -> Expr {
    let number = Box::new(Expr::value(Value::Number(number.to_string(), false)));
    let condition = Expr::BinaryOp { left: number.clone(), op: BinaryOperator::Eq, right: number };
    Expr::Case {
        case_token: AttachedToken::empty(),
        end_token: AttachedToken::empty(),
        operand: None,
        conditions: vec![CaseWhen { condition, result: value }],
        else_result: None,
    }
}
