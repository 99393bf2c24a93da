//! Restates a subquery so that it reads only one input of a join, by way of the join's equalities.
//!
//! Under `r.g = s.g`, the subquery `SELECT max(c.t) FROM s c WHERE c.g = s.g AND c.t <= r.t` can read `r.g` instead.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, DFSchemaRef};
use datafusion::logical_expr::{BinaryExpr, Expr, Filter, Join, LogicalPlan, Operator, scalar_subquery};

use super::decorrelator::has_one_row_at_most;
use super::failures::{may_fail, may_reject_outer_row};

use crate::algorithm::encode::types::value_type;
use crate::compat::outer_references::{outer_references, position_of, subquery_references};
use crate::side::Side;
use crate::times::plan_nodes::input_schema;

pub struct JoinInput<'a> {
    pub side: Side,
    schema: DFSchemaRef,
    other: DFSchemaRef,
    /// Predicates that hold for the rows that matter.
    facts: &'a [Expr],
}

impl<'a> JoinInput<'a> {
    pub fn new(join: &Join, side: Side, facts: &'a [Expr]) -> Self {
        let [schema, other] =
            [side, side.other()].map(|side| Arc::clone([&join.left, &join.right][side as usize].schema()));
        Self { side, schema, other, facts }
    }

    /// Whether `expression` may also run on rows that the query as written never evaluates it on.
    pub fn can_run_early(expression: &Expr, schema: &DFSchema) -> bool {
        !expression.is_volatile() && !may_fail(expression, schema) && !may_reject_outer_row(expression, schema)
    }

    pub fn has(&self, column: &Column) -> bool {
        position_of(&self.schema, column).is_some()
    }

    /// A scalar subquery with the value of `plan` that reads this input alone, and that can run for any of its rows.
    pub fn scalar_subquery(&self, plan: &LogicalPlan) -> Option<Expr> {
        // Elsewhere, an outer reference may be part of a column's name.
        let restate = |node| match node {
            LogicalPlan::Filter(Filter { predicate, input, .. }) => {
                Filter::try_new(self.restate(&predicate), input).map(LogicalPlan::Filter).map(Transformed::yes)
            }
            other => Ok(Transformed::no(other)),
        };
        let plan = plan.clone().transform_up(restate).data().ok()?;
        let is_risky = |node: &LogicalPlan| {
            let schema = input_schema(node)?;
            Ok(node.expressions().iter().any(|expression| {
                !subquery_references(expression).is_empty() || !Self::can_run_early(expression, &schema)
            }))
        };
        let read = outer_references(&plan);
        let can_move = !read.is_empty() && read.iter().all(|column| self.has(column)) && has_one_row_at_most(&plan);
        (can_move && !plan.exists(is_risky).ok()?).then(|| scalar_subquery(Arc::new(plan)))
    }

    /// Replaces each outer reference to the other input that equals a column of this one.
    pub fn restate(&self, expression: &Expr) -> Expr {
        replace(
            expression,
            |part| if let Expr::OuterReferenceColumn(_, column) = part { self.equal_to(column) } else { None },
        )
    }

    /// Equal floats may differ in their sign, so they do not count.
    fn equal_to(&self, column: &Column) -> Option<Expr> {
        let position = position_of(&self.other, column)?;
        let data_type = self.other.field(position).data_type();
        let equalities = self.facts.iter().filter_map(|fact| match fact {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => left.try_as_col().zip(right.try_as_col()),
            _ => None,
        });
        let mut partners = equalities
            .flat_map(|(a, b)| [(a, b), (b, a)])
            .filter(|(other, _)| position_of(&self.other, other) == Some(position));
        let (own, field) =
            partners.find_map(|(_, own)| Some((own, self.schema.field(position_of(&self.schema, own)?))))?;
        let is_exact = field.data_type() == data_type && !value_type(data_type).is_floating() && !data_type.is_nested();
        is_exact.then(|| Expr::OuterReferenceColumn(Arc::clone(field), own.clone()))
    }
}

/// Replaces the parts of `expression` for which `replacement` gives something.
pub fn replace(expression: &Expr, replacement: impl Fn(&Expr) -> Option<Expr>) -> Expr {
    let replace = |part: Expr| Ok(replacement(&part).map_or(Transformed::no(part), Transformed::yes));
    expression.clone().transform_up(replace).data().unwrap_or_else(|_| expression.clone())
}
