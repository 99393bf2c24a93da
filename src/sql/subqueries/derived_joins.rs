//! Moves a filter into the derived table or CTE below it, if that is a join, so that its subqueries reach the join.
//!
//! The subqueries stay as they are. The join's inputs take on the names that they use:
//!
//! ```text
//! Filter: EXISTS (… pairs.a … pairs.b …)           Filter: EXISTS (… pairs.a … pairs.b …)
//!   SubqueryAlias: pairs                             Join: pairs.a < pairs.b
//!     Projection: r.t AS a, s.t AS b         ──►       Projection: r.t AS pairs.a
//!       Join: r.t < s.t                                Projection: s.t AS pairs.b
//! ```

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, Filter, Join, JoinType, LogicalPlan};

use super::decorrelator::{filter, project};
use super::join_input::replace;
use super::query::as_expressions;
use super::scopes::{has_lateral, has_subquery};
use crate::compat::outer_references::{position_of, subquery_references};
use crate::sql::best_matches::unused_column;

/// A plan in the form `SELECT values FROM join WHERE conjuncts`.
pub struct DerivedJoin {
    pub join: LogicalPlan,
    pub conjuncts: Vec<Expr>,
    values: Vec<Expr>,
    /// The conjuncts of the outer filter that stay above, from the first whose subquery reads a computed value.
    staying: Vec<Expr>,
}

impl DerivedJoin {
    /// `None` unless `outer` has a subquery and there is a join below it, with only aliases, projections and filters between.
    pub fn under(outer: &Filter) -> Option<Self> {
        let Self { join, conjuncts, values, .. } = Self::of(&outer.input).filter(|_| has_subquery(&outer.predicate))?;
        let (schema, tested) = (outer.input.schema(), subquery_references(&outer.predicate));
        // A column that a subquery reads takes the name that it reads. The others get names that clash with none.
        let hidden = |position| unused_column(&format!("hidden#{position}"), schema);
        let mut names = HashMap::from_iter(join.schema().columns().into_iter().zip((0..).map(hidden)));
        for name in &tested {
            let column = values[position_of(schema, name)?].try_as_col();
            names.extend(column.map(|column| (column.clone(), name.clone())));
        }
        let all_renamed = |expressions: Vec<Expr>| Vec::from_iter(expressions.iter().map(|each| renamed(each, &names)));
        let (mut conjuncts, values) = (all_renamed(conjuncts), all_renamed(values));
        let can_move = |conjunct: &Expr| {
            !conjunct.is_volatile()
                && !conjunct.contains_outer()
                && subquery_references(conjunct).iter().all(|column| names.values().any(|name| name == column))
        };
        let mut moving = split_conjunction_owned(outer.predicate.clone());
        // A conjunct may guard those after it.
        let staying = moving.split_off(moving.iter().position(|conjunct| !can_move(conjunct)).unwrap_or(moving.len()));
        conjuncts.extend(moving.iter().map(|conjunct| with_values(conjunct, schema, &values)));
        Some(Self { join: with_names(&join, &names)?, conjuncts, values, staying })
    }

    fn of(plan: &LogicalPlan) -> Option<Self> {
        let is_plain =
            |expression: &Expr| !expression.is_volatile() && !has_subquery(expression) && !expression.contains_outer();
        let mut derived = match plan {
            LogicalPlan::Join(_) => {
                let values = as_expressions(&plan.schema().columns());
                return Some(Self { join: plan.clone(), conjuncts: Vec::new(), values, staying: Vec::new() });
            }
            LogicalPlan::SubqueryAlias(_) | LogicalPlan::Projection(_) | LogicalPlan::Filter(_) => {
                Self::of(plan.inputs()[0])?
            }
            _ => return None,
        };
        let expressions = Some(plan.expressions()).filter(|expressions| expressions.iter().all(is_plain))?;
        let restated =
            |expression: Expr| with_values(&expression.unalias(), plan.inputs()[0].schema(), &derived.values);
        let over_join = Vec::from_iter(expressions.into_iter().map(restated));
        match plan {
            LogicalPlan::Projection(_) => derived.values = over_join,
            _ => derived.conjuncts.extend(over_join.into_iter().flat_map(split_conjunction_owned)),
        }
        Some(derived)
    }

    /// The result of `outer`, given the `filtered` join.
    pub fn finish(self, outer: &Filter, filtered: LogicalPlan) -> Option<LogicalPlan> {
        let values =
            self.values.into_iter().zip(outer.input.schema().columns()).map(|(value, name)| named(value, &name));
        filter(self.staying, project(values.collect(), filtered).ok()?).ok()
    }
}

/// `plan` with its columns renamed below its joins. `None` if two would have the same name.
fn with_names(plan: &LogicalPlan, names: &HashMap<Column, Column>) -> Option<LogicalPlan> {
    match plan {
        LogicalPlan::Join(join)
            if matches!(join.join_type, JoinType::Inner | JoinType::Left | JoinType::Right)
                && !has_lateral(&join.right)
                && !join.filter.as_ref().is_some_and(has_subquery) =>
        {
            let (left, right) = (Arc::new(with_names(&join.left, names)?), Arc::new(with_names(&join.right, names)?));
            let on = join.on.iter().map(|(left, right)| (renamed(left, names), renamed(right, names))).collect();
            let filter = join.filter.as_ref().map(|filter| renamed(filter, names));
            let join =
                Join::try_new(left, right, on, filter, join.join_type, join.join_constraint, join.null_equality, false);
            join.ok().filter(|join| join.schema.check_names().is_ok()).map(LogicalPlan::Join)
        }
        _ => {
            let columns = plan.schema().columns();
            let values =
                columns.iter().map(|column| named(Expr::Column(column.clone()), names.get(column).unwrap_or(column)));
            project(values.collect(), plan.clone()).ok()
        }
    }
}

/// `expression` with one of `values` in place of each column of `schema`.
fn with_values(expression: &Expr, schema: &DFSchema, values: &[Expr]) -> Expr {
    replace(expression, |part| Some(values[position_of(schema, part.try_as_col()?)?].clone()))
}

fn renamed(expression: &Expr, names: &HashMap<Column, Column>) -> Expr {
    replace(expression, |part| names.get(part.try_as_col()?).cloned().map(Expr::Column))
}

fn named(value: Expr, name: &Column) -> Expr {
    if value.try_as_col() == Some(name) { value } else { value.alias_qualified(name.relation.clone(), &name.name) }
}
