//! Makes a comparison of nanoseconds sargable, by rounding one operand to a bound in the type of the other.
//!
//! `ns(x)` is a date, timestamp or duration `x` as a 128-bit number of nanoseconds, as `comparisons.rs` has left it.
//! The other operand then needs no conversion. A scan can skip row groups by it, and a join can encode it in 64 bits.
//! With `t` in seconds:
//!
//! ```text
//! ns(t) <  ns(10:00:00.5)   becomes  t <= 10:00:00
//! ns(t) >= ns(10:00:00.5)   becomes  t >= 10:00:01
//! ns(t) =  ns(10:00:00.5)   becomes  t =  NULL
//! ```
//!
//! A bound beyond the type's range becomes the type's min or max, or NULL if no value satisfies it. NULL then stands
//! for false, so this is only for the conditions of filters and joins.

use std::collections::{HashMap, HashSet};

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Between, BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, binary_expr};

use super::conversions::{Conversion, limit, resolution};
use super::plan_nodes::input_schema;
use crate::expressions::is_inequality;

/// Rewrites the condition of `node`, if it has one.
pub fn restore_types(mut node: LogicalPlan) -> Result<LogicalPlan> {
    let schema = input_schema(&node)?;
    let predicates = match &mut node {
        LogicalPlan::Filter(filter) => std::slice::from_mut(&mut filter.predicate),
        LogicalPlan::Join(join) => join.filter.as_mut_slice(),
        LogicalPlan::TableScan(scan) => &mut scan.filters[..],
        _ => &mut [],
    };
    for predicate in predicates {
        let split = map_conditions(std::mem::take(predicate), |test| Ok(without_between(test)))?;
        let mut uses = HashMap::new();
        split.apply(|part| {
            if let Some(time) = Conversion::ToNanoseconds.operand(part) {
                *uses.entry(time.clone()).or_default() += 1;
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        let restorer = TypeRestorer { schema: &schema, uses };
        *predicate = map_conditions(split, |test| Ok(restorer.restore(&test)?.unwrap_or(test)))?;
    }
    Ok(node)
}

/// Applies `change` to each leaf under the `AND`, `OR` and `IS TRUE` at the top of `predicate`. In those leaves, NULL
/// has the same effect as false.
fn map_conditions(predicate: Expr, change: impl Fn(Expr) -> Result<Expr>) -> Result<Expr> {
    let mapped = predicate.transform_down(|part| match part {
        Expr::BinaryExpr(BinaryExpr { op: Operator::And | Operator::Or, .. }) | Expr::IsTrue(_) => {
            Ok(Transformed::no(part))
        }
        _ => Ok(Transformed::new(change(part)?, true, TreeNodeRecursion::Jump)),
    });
    Ok(mapped?.data)
}

/// Splits a `BETWEEN` with a converted operand into two comparisons, so that each can get its own bound.
fn without_between(test: Expr) -> Expr {
    let is_converted = |operand: &Expr| Conversion::ToNanoseconds.operand(operand).is_some();
    match test {
        Expr::Between(Between { expr, negated, low, high })
            if !expr.is_volatile() && [&expr, &low, &high].into_iter().any(|operand| is_converted(operand)) =>
        {
            match negated {
                false => expr.clone().gt_eq(*low).and(expr.lt_eq(*high)),
                true => (*expr).clone().lt(*low).or((*expr).gt(*high)),
            }
        }
        other => other,
    }
}

/// Rewrites the comparisons of one predicate.
struct TypeRestorer<'a> {
    schema: &'a DFSchema,
    /// For each time expression, the number of `ns(…)` calls on it in the predicate.
    uses: HashMap<Expr, usize>,
}

impl TypeRestorer<'_> {
    /// `test` with one operand in its own type, if it is a comparison or an `IN` list that allows that.
    fn restore(&self, test: &Expr) -> Result<Option<Expr>> {
        match test {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_inequality(*op) || *op == Operator::Eq => {
                self.comparison(left, *op, right)
            }
            Expr::InList(list) if !list.negated && list.list.iter().all(|item| tables_read(item) == 0) => {
                let Some((time, data_type)) = self.time_in(&list.expr) else { return Ok(None) };
                let items = list.list.iter().map(|item| limit(item.clone(), &data_type, Operator::Eq));
                Ok(Some(time.clone().in_list(items.collect::<Result<_>>()?, false)))
            }
            _ => Ok(None),
        }
    }

    /// Chooses which operand gets its type back, and makes the other a bound.
    fn comparison(&self, left: &Expr, operator: Operator, right: &Expr) -> Result<Option<Expr>> {
        // The bound is a function call around its operand, which restricts what that may read:
        // - At most one table. In `t <= bound(r.a + s.b)`, the analysis of a join condition cannot see the sum.
        // - In an equality, no column of the input. DataFusion does not know that `bound(s.t)` has the order of `s.t`.
        //   Outer columns are allowed: DataFusion decorrelates an aggregate only if the other operand is a bare column.
        let may_be_bound =
            |operand: &Expr| tables_read(operand) <= 1 && (operator != Operator::Eq || !operand.any_column_refs());
        let orientations = [(right, operator.swap(), left), (left, Some(operator), right)];
        let candidates = orientations.into_iter().filter_map(|(operand, operator, other)| {
            may_be_bound(other).then_some((self.time_in(operand)?, operator?, other))
        });
        // Prefers the time that is compared most often, so that both ends of a band are on one join key, and then the
        // finer unit.
        let best = candidates
            .max_by_key(|((time, data_type), ..)| (self.uses.get(*time), std::cmp::Reverse(resolution(data_type))));
        let Some(((time, data_type), operator, other)) = best else { return Ok(None) };
        let inclusive = match operator {
            Operator::Lt => Operator::LtEq,
            Operator::Gt => Operator::GtEq,
            other => other,
        };
        Ok(Some(binary_expr(time.clone(), inclusive, limit(other.clone(), &data_type, operator)?)))
    }

    /// The time that `nanoseconds` is converted from, and its type, if it is not constant and a bound can have that
    /// type.
    fn time_in<'e>(&self, nanoseconds: &'e Expr) -> Option<(&'e Expr, DataType)> {
        let time = Conversion::ToNanoseconds.operand(nanoseconds).filter(|time| tables_read(time) > 0)?;
        let data_type = time.get_type(self.schema).ok()?;
        matches!(data_type, DataType::Date32 | DataType::Timestamp(..) | DataType::Duration(_))
            .then_some((time, data_type))
    }
}

/// The number of tables whose columns `expression` reads. A column without a qualifier counts as a table of its own.
fn tables_read(expression: &Expr) -> usize {
    let mut tables = HashSet::new();
    let _ = expression.apply(|part| {
        if let Expr::Column(column) | Expr::OuterReferenceColumn(_, column) = part {
            tables.insert(column.relation.as_ref().ok_or(&column.name));
        }
        Ok(TreeNodeRecursion::Continue)
    });
    tables.len()
}
