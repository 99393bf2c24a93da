//! Keeps an unqualified column name that two tables of a subquery share from being resolved in the outer query.
//!
//! In `(SELECT max(g + r.k) FROM s JOIN u USING (g))`, DataFusion finds `g` ambiguous, and goes on to the outer query.
//! Its plan does not show whether `g` or `r.g` was written. So a statement with such a reference is planned again, with
//! each bare `g` as the operand of a marker operator, which [`BareNamePlanner`] resolves.
//!
//! Upstream: none found.

use std::ops::ControlFlow;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Value, VisitorMut};

const MARKER: &str = "prefap bare name";

/// An AST visitor that wraps each unqualified use of these names in the marker operator.
#[derive(Debug)]
pub struct BareNames(Vec<String>);

impl BareNames {
    /// `None` unless `plan` has an outer reference whose name the inner tables have more than once.
    pub fn ambiguous_in(plan: &LogicalPlan) -> Result<Option<Self>> {
        let mut names = Vec::new();
        plan.apply_with_subqueries(|node| {
            let mut collect = |part: &Expr| {
                if let Expr::OuterReferenceColumn(_, column) = part
                    && (is_ambiguous(&merge_schema(&node.inputs()), column) || is_selected(node, column))
                {
                    names.push(column.name.clone());
                }
                Ok(TreeNodeRecursion::Continue)
            };
            node.apply_expressions(|expression| expression.apply(&mut collect))
        })?;
        Ok((!names.is_empty()).then_some(Self(names)))
    }
}

impl VisitorMut for BareNames {
    type Break = ();

    fn post_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<()> {
        let is_marked = |name: &str| self.0.iter().any(|marked| marked.eq_ignore_ascii_case(name));
        if matches!(expr, ast::Expr::Identifier(name) if is_marked(&name.value)) {
            let (left, right) = (Box::new(expr.clone()), Box::new(ast::Expr::value(Value::Null)));
            *expr = ast::Expr::BinaryOp { left, op: BinaryOperator::Custom(MARKER.to_owned()), right };
        }
        ControlFlow::Continue(())
    }
}

/// Removes the marker operator, and turns an operand that was wrongly taken for an outer column into an inner one.
#[derive(Debug)]
pub struct BareNamePlanner;

impl ExprPlanner for BareNamePlanner {
    fn plan_binary_op(&self, marked: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        if !matches!(&marked.op, BinaryOperator::Custom(name) if name == MARKER) {
            return Ok(PlannerResult::Original(marked));
        }
        Ok(PlannerResult::Planned(match marked.left {
            // DataFusion resolves this as it would outside a subquery: by `USING`, or else as an error.
            Expr::OuterReferenceColumn(_, column) if is_ambiguous(schema, &column) => {
                Expr::Column(Column::new_unqualified(column.name))
            }
            other => other,
        }))
    }
}

/// Whether `node` is a sort that outputs a column of this name. An `ORDER BY` also sees the unselected columns, which
/// its node does not show, so the name may have been ambiguous.
fn is_selected(node: &LogicalPlan, column: &Column) -> bool {
    matches!(node, LogicalPlan::Sort(_)) && node.schema().has_column_with_unqualified_name(&column.name)
}

fn is_ambiguous(schema: &DFSchema, column: &Column) -> bool {
    schema.fields_with_unqualified_name(&column.name).len() > 1
}
