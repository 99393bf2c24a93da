//! Turns "no later row exists" into a comparison with the latest row.
//!
//! An `EXISTS` that reads both inputs of a join has to wait for all their pairs. But if only one inequality ties it to
//! one of them, it needs just the best of its rows, the *rivals*, which a subquery finds for each row of the other:
//!
//! ```text
//! r JOIN s ON s.t <= r.t WHERE NOT EXISTS (SELECT 1 FROM s c WHERE c.t <= r.t AND c.t > s.t)
//!
//! best = (SELECT c.t FROM s c WHERE c.t <= r.t ORDER BY c.t DESC LIMIT 1)
//! r JOIN s ON s.t <= r.t AND (best <= s.t OR best IS NULL OR s.t IS NULL)
//! ```
//!
//! `LEFT JOIN s c … WHERE c.id IS NULL` and tests that break ties get the same condition, and stay in the plan as well.

use std::sync::Arc;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, JoinType, Result};
use datafusion::functions::core::r#struct;
use datafusion::functions::math::abs;
use datafusion::functions_aggregate::count::count_all;
use datafusion::logical_expr::expr::{SetComparison, SetQuantifier};
use datafusion::logical_expr::utils::split_binary;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Join, LogicalPlan, LogicalPlanBuilder, Operator, Projection, Sort, binary_expr,
    lit, scalar_subquery,
};

use super::decorrelator::{filter, project};
use super::join_input::{JoinInput, replace};
use super::query::as_expressions;
use super::scopes::has_subquery;
use super::subquery_expressions::strip_for_exists;
use crate::algorithm::encode::types::is_key_type;
use crate::compat::outer_references::{is_correlated, position_of};
use crate::expressions::is_inequality;
use crate::side::Side;
use crate::sql::best_matches::comparisons_in;

/// The rows of `table` that satisfy `conditions`, in which the joined tables are outer references.
pub struct Rivals {
    table: LogicalPlan,
    conditions: Vec<Expr>,
    /// Whether a pair must have none, rather than some.
    is_negated: bool,
    /// Whether the test says more than that, and so has to stay in the plan.
    pub stays: bool,
    /// A constant condition without which nothing follows for the pairs.
    pub only_if: Option<Expr>,
}

/// The best rival for each row of one input, and how to compare with it.
pub struct BestRival {
    pub side: Side,
    pub subquery: Expr,
    /// A pair has a rival if `best <operator> value`.
    operator: Operator,
    value: Expr,
    is_negated: bool,
    /// Whether the condition decides if a pair has a rival. Otherwise it only rules some out.
    pub is_exact: bool,
}

impl Rivals {
    /// For an `EXISTS`, `ANY` or `ALL` over the rows of `join`.
    pub fn of_subquery(test: &Expr, join: &Join) -> Option<Self> {
        let (plan, comparison, is_negated, stays) = match test {
            Expr::Not(inner) => {
                let rivals = Self::of_subquery(inner, join).filter(|_| matches!(**inner, Expr::Exists(_)))?;
                return Some(Self { is_negated: !rivals.is_negated, ..rivals });
            }
            Expr::Exists(exists) => (strip_for_exists(&exists.subquery.subquery), None, exists.negated, false),
            // `ALL` is also ruled out by a NULL.
            Expr::SetComparison(SetComparison { expr, subquery, op, quantifier }) => {
                let LogicalPlan::Projection(values) = subquery.subquery.as_ref() else { return None };
                let is_all = *quantifier == SetQuantifier::All;
                let (value, op) = (as_outer(expr, &join.schema), if is_all { op.negate()? } else { *op });
                (values.input.as_ref(), Some(binary_expr(value, op, values.expr[0].clone().unalias())), is_all, is_all)
            }
            _ => return None,
        };
        let LogicalPlan::Filter(rows) = plan else { return None };
        let (table, mut conditions) = (LogicalPlan::clone(&rows.input), comparisons_in(rows.predicate.clone()));
        conditions.extend(comparison);
        (!is_correlated(&table)).then_some(Self { table, conditions, is_negated, stays, only_if: None })
    }

    /// The right input of `join`, if that is a left join, and one of the `conjuncts` above it wants its column NULL.
    pub fn of_left_join(join: &Join, conjuncts: &[Expr]) -> Result<Option<Self>> {
        let tested = conjuncts.iter().find_map(|conjunct| match conjunct {
            Expr::IsNull(value) => {
                value.try_as_col().filter(|column| position_of(join.right.schema(), column).is_some())
            }
            _ => None,
        });
        let is_candidate = join.join_type == JoinType::Left && join.on.is_empty() && !is_correlated(&join.right);
        let Some((tested, on)) =
            tested.zip(join.filter.as_ref()).filter(|(_, on)| is_candidate && !on.contains_outer())
        else {
            return Ok(None);
        };
        let conditions = comparisons_in(as_outer(on, join.left.schema()));
        let (table, tested) = (LogicalPlan::clone(&join.right), Expr::Column(tested.clone()));
        let is_compared = |test: &Expr| {
            matches!(test, Expr::BinaryExpr(BinaryExpr { left, op, right })
                if (is_inequality(*op) || *op == Operator::Eq) && (**left == tested || **right == tested))
        };
        // A rival in which the column really is NULL passes the filter too.
        let mut only_if = None;
        if tested.nullable(table.schema())? && !conditions.iter().any(is_compared) {
            let nulls = LogicalPlanBuilder::from(table.clone())
                .filter(tested.is_null())?
                .aggregate(Vec::<Expr>::new(), [count_all()])?;
            only_if = Some(scalar_subquery(Arc::new(nulls.build()?)).eq(lit(0i64)));
        }
        Ok(Some(Self { table, conditions, is_negated: true, stays: true, only_if }))
    }

    /// `None` unless just one inequality reads the other input of `join`. If the test comes after an outer join, `on` is
    /// what its pairs satisfy.
    pub fn best_for(&self, input: &JoinInput, join: &Join, on: Option<&[Expr]>) -> Option<BestRival> {
        let reads_input = |value: &Expr| outer_columns(value).iter().all(|column| input.has(column));
        let conditions = self.conditions.iter().map(|condition| input.restate(condition));
        let (conditions, others): (Vec<_>, Vec<_>) = conditions.partition(reads_input);
        let [test] = &others[..] else { return None };
        let (key, operator, value) = sufficient_inequalities(test)
            .into_iter()
            .find(|(key, _, value)| key.any_column_refs() && reads_input(key) && !value.any_column_refs())?;
        let is_exact = binary_expr(key.clone(), operator, value.clone()) == *test
            || binary_expr(value.clone(), operator.swap()?, key.clone()) == *test;
        let is_in_join = outer_columns(test).iter().all(|column| position_of(&join.schema, column).is_some());
        let is_usable = is_in_join && !has_subquery(test) && JoinInput::can_run_early(test, self.table.schema());
        if !is_usable || !(is_exact || self.is_negated) || !is_key_type(&key.get_type(self.table.schema()).ok()?) {
            return None;
        }
        let value = without_outer(&value);
        // If the test stays, the table is read once more, which is known to work only if the query reads it twice anyway.
        let other = [&join.left, &join.right][input.side.other() as usize];
        if !is_exact || self.stays || on.is_some() {
            let as_match = |expression: &Expr| {
                let moved = |part: &Expr| {
                    Some(Expr::Column(
                        other.schema().qualified_field(position_of(self.table.schema(), part.try_as_col()?)?).into(),
                    ))
                };
                without_outer(&replace(expression, moved))
            };
            // In an outer join, a row must not lose all its matches. It keeps the best one if every rival is a match.
            let keeps_a_match = |on: &[Expr]| {
                let of_rivals = Vec::from_iter(conditions.iter().map(as_match));
                let holds = |test: &Expr| of_rivals.iter().any(|known| are_same_test(known, test));
                self.is_negated
                    && matches!(operator, Operator::Lt | Operator::Gt)
                    && as_match(&key) == value
                    && on
                        .iter()
                        .cloned()
                        .flat_map(comparisons_in)
                        .all(|test| !test.is_volatile() && !has_subquery(&test) && holds(&test))
            };
            if !are_same_table(&self.table, other) || !on.is_none_or(keeps_a_match) {
                return None;
            }
        }
        let order = vec![key.clone().sort(matches!(operator, Operator::Lt | Operator::LtEq), false)];
        let sorted = Sort { expr: order, input: Arc::new(filter(conditions, self.table.clone()).ok()?), fetch: None };
        let first = LogicalPlanBuilder::from(LogicalPlan::Sort(sorted))
            .limit(0, Some(1))
            .and_then(LogicalPlanBuilder::build)
            .ok()?;
        let subquery = input.scalar_subquery(&project(vec![key.alias("best")], first).ok()?)?;
        Some(BestRival { side: input.side, subquery, operator, value, is_negated: self.is_negated, is_exact })
    }
}

impl BestRival {
    /// The join condition, given the column that has the subquery's result.
    pub fn condition(&self, best: Expr) -> Expr {
        match self.operator.negate().filter(|_| self.is_negated) {
            Some(opposite) => {
                let holds = binary_expr(best.clone(), opposite, self.value.clone()).or(best.is_null());
                nullable_operands(&self.value).into_iter().fold(holds, |holds, operand| holds.or(operand.is_null()))
            }
            None => binary_expr(best, self.operator, self.value.clone()),
        }
    }
}

/// The inequalities, in both directions, each of which is enough to make `test` true.
fn sufficient_inequalities(test: &Expr) -> Vec<(Expr, Operator, Expr)> {
    let first_field = |tuple: &Expr| match tuple {
        Expr::ScalarFunction(call) if call.func == r#struct() => call.args.first().cloned(),
        _ => None,
    };
    let inequalities = split_binary(test, Operator::Or).into_iter().filter_map(|operand| match operand {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_inequality(*op) => {
            Some(match first_field(left).zip(first_field(right)) {
                Some((left, right)) => {
                    (left, if matches!(op, Operator::Lt | Operator::LtEq) { Operator::Lt } else { Operator::Gt }, right)
                }
                None => (*left.clone(), *op, *right.clone()),
            })
        }
        _ => None,
    });
    inequalities
        .flat_map(|(a, operator, b)| [(a.clone(), operator, b.clone()), (b, operator.swap().unwrap_or(operator), a)])
        .collect()
}

/// Expressions of which one is NULL exactly if `value` is. Each is more likely than `value` to read just one table.
fn nullable_operands(value: &Expr) -> Vec<Expr> {
    match value {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Plus | Operator::Minus | Operator::Multiply, right }) => {
            [nullable_operands(left), nullable_operands(right)].concat()
        }
        Expr::ScalarFunction(call) if call.func == abs() => nullable_operands(&call.args[0]),
        other => vec![other.clone()],
    }
}

fn are_same_test(a: &Expr, b: &Expr) -> bool {
    a == b
        || matches!(a, Expr::BinaryExpr(BinaryExpr { left, op, right })
        if op.swap().is_some_and(|swapped| binary_expr(*right.clone(), swapped, *left.clone()) == *b))
}

/// Whether the two have the same rows each time that they run. Plans that scan different tables can compare equal.
fn are_same_table(a: &LogicalPlan, b: &LogicalPlan) -> bool {
    match (a, b) {
        (LogicalPlan::SubqueryAlias(alias), other) | (other, LogicalPlan::SubqueryAlias(alias)) => {
            are_same_table(&alias.input, other)
        }
        (LogicalPlan::Projection(names), other) | (other, LogicalPlan::Projection(names)) if only_renames(names) => {
            are_same_table(&names.input, other)
        }
        (LogicalPlan::TableScan(first), LogicalPlan::TableScan(second)) => {
            a == b && Arc::ptr_eq(&first.source, &second.source)
        }
        (LogicalPlan::Filter(_) | LogicalPlan::Projection(_), _) => {
            let is_stable =
                a.expressions().iter().all(|expression| !expression.is_volatile() && !has_subquery(expression));
            a == b && is_stable && are_same_table(a.inputs()[0], b.inputs()[0])
        }
        _ => false,
    }
}

fn only_renames(projection: &Projection) -> bool {
    projection.expr.iter().map(|value| value.clone().unalias()).eq(as_expressions(&projection.input.schema().columns()))
}

fn outer_columns(expression: &Expr) -> Vec<&Column> {
    let mut columns = Vec::new();
    let _ = expression.apply(|part| {
        if let Expr::OuterReferenceColumn(_, column) = part {
            columns.push(column);
        }
        Ok(TreeNodeRecursion::Continue)
    });
    columns
}

/// Makes outer references of the columns that `schema` has.
fn as_outer(expression: &Expr, schema: &DFSchema) -> Expr {
    replace(expression, |part| {
        let column = part.try_as_col()?;
        Some(Expr::OuterReferenceColumn(Arc::clone(schema.field(position_of(schema, column)?)), column.clone()))
    })
}

fn without_outer(expression: &Expr) -> Expr {
    replace(expression, |part| {
        if let Expr::OuterReferenceColumn(_, column) = part { Some(Expr::Column(column.clone())) } else { None }
    })
}
