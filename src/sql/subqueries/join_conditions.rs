//! Computes a subquery before a join, where its result can be a condition of that join.
//!
//! As written, a subquery in `ON` or `WHERE` runs for each pair. If it reads only one input, it can be a column of that
//! input, and the join can search by it:
//!
//! ```text
//! Filter: s.t = (SELECT max(c.t) FROM s c WHERE c.t <= r.t)       Filter: s.t = best
//!   Cross Join                                               ──►    Cross Join
//!     TableScan: r                                                    Projection: r.*, (SELECT max(c.t) …) AS best
//!     TableScan: s                                                      TableScan: r
//!                                                                     TableScan: s
//! ```
//!
//! [`super::rivals`] makes such a subquery of "no later row exists". This runs once, before decorrelation.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::logical_expr::expr::InSubquery;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Filter, Join, LogicalPlan, lit};

use super::decorrelator::{case, filter, has_one_row_at_most, project};
use super::derived_joins::DerivedJoin;
use super::join_input::JoinInput;
use super::left_to_datafusion::is_left_to_datafusion;
use super::query::as_expressions;
use super::rivals::Rivals;
use super::scopes::{has_lateral, has_subquery};
use crate::compat::outer_references::{position_of, subquery_references};
use crate::side::{Side, Sides};
use crate::sql::best_matches::unused_column;

/// Rewrites the filters and joins of `plan` that have such subqueries.
pub fn with_subqueries_before_joins(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    plan.transform_up_with_subqueries(|node| {
        let rewritten = match &node {
            LogicalPlan::Filter(Filter { predicate, input, .. }) if matches!(**input, LogicalPlan::Join(_)) => {
                rewrite_filtered(&node, input, split_conjunction_owned(predicate.clone()))?
            }
            LogicalPlan::Filter(outer) if let Some(derived) = DerivedJoin::under(outer) => {
                let filtered = filter(derived.conjuncts.clone(), derived.join.clone())?;
                let rewritten = rewrite_filtered(&filtered, &derived.join, derived.conjuncts.clone())?;
                rewritten.and_then(|filtered| derived.finish(outer, filtered))
            }
            LogicalPlan::Join(Join { filter: Some(on), .. }) if has_subquery(on) => {
                rewrite_filtered(&node, &node, Vec::new())?
            }
            _ => None,
        };
        Ok(rewritten.map_or(Transformed::no(node), Transformed::yes))
    })
}

/// Rewrites `node`, which is a tree of `joins` under a filter of `conjuncts`. `None` if nothing changes.
fn rewrite_filtered(node: &LogicalPlan, joins: &LogicalPlan, conjuncts: Vec<Expr>) -> Result<Option<LogicalPlan>> {
    let mut above = Above { node, conjuncts, rivals: Vec::new() };
    above.rewrite(joins)?.map(|input| filter(above.conjuncts, input)).transpose()
}

/// What is known of the rows that a tree of joins has to deliver.
struct Above<'a> {
    /// The filter over the tree, or else its root.
    node: &'a LogicalPlan,
    /// The filter's conjuncts that no join has taken over.
    conjuncts: Vec<Expr>,
    /// From each `LEFT JOIN … IS NULL` further up, with whether a join has dropped all pairs that have one.
    rivals: Vec<(Rivals, bool)>,
}

/// A join whose inputs are gaining columns.
struct Rewritten<'a> {
    join: &'a Join,
    inputs: Sides<LogicalPlan>,
    on: Vec<Expr>,
    /// The conjuncts that it has taken over, for a filter right above it.
    after: Vec<Expr>,
    has_changed: bool,
}

impl Above<'_> {
    /// A plan with the same columns as `plan`, or `None` if nothing changes.
    fn rewrite(&mut self, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        let join = match plan {
            LogicalPlan::Join(join) if matches!(join.join_type, JoinType::Inner | JoinType::Left | JoinType::Right) => {
                join
            }
            _ => return Ok(None),
        };
        if has_lateral(&join.right) {
            return Ok(None);
        }
        let from_above = self.rivals.len();
        self.rivals.extend(Rivals::of_left_join(join, &self.conjuncts)?.map(|rivals| (rivals, false)));
        let inputs = Sides { left: LogicalPlan::clone(&join.left), right: LogicalPlan::clone(&join.right) };
        let on = join.filter.clone().map_or(Vec::new(), split_conjunction_owned);
        let mut rewritten = Rewritten { join, inputs, on, after: Vec::new(), has_changed: false };
        for side in Side::BOTH.into_iter().filter(|side| !side.is_optional_in(join.join_type)) {
            if let Some(input) = self.rewrite(&rewritten.inputs[side])? {
                (rewritten.inputs[side], rewritten.has_changed) = (input, true);
            }
        }
        if let Some((rivals, true)) = self.rivals.split_off(from_above).pop() {
            // This join is left without a match, unless that rests on a condition that fails.
            let may_match = rivals.only_if.map_or(lit(false), |is_valid| !is_valid);
            rewritten.inputs.right = filter(vec![may_match], rewritten.inputs.right)?;
        }
        let of_pairs = rewritten.conditions();
        // What the pairs satisfy does not hold for the rows that an outer join pads.
        let of_rows = [if join.join_type == JoinType::Inner { &of_pairs[..] } else { &[] }, &self.conjuncts].concat();
        for conjunct in std::mem::take(&mut rewritten.on) {
            match Rivals::of_subquery(&conjunct, join).filter(|_| rewritten.is_first_to_have(&conjunct)) {
                Some(rivals) if rewritten.rule_out(&rivals, &of_pairs, false)? && !rivals.stays => {}
                _ => {
                    let condition = rewritten.with_columns(&conjunct, &of_pairs)?;
                    rewritten.on.push(condition.unwrap_or(conjunct));
                }
            }
        }
        let pads = join.join_type != JoinType::Inner;
        let facts = if pads { &of_pairs } else { &of_rows };
        for conjunct in std::mem::take(&mut self.conjuncts) {
            if !has_subquery(&conjunct) || !rewritten.is_first_to_have(&conjunct) {
                self.conjuncts.push(conjunct);
            } else if let Some(rivals) = Rivals::of_subquery(&conjunct, join) {
                let is_decided = rewritten.rule_out(&rivals, facts, pads)?;
                self.conjuncts.extend((rivals.stays || !is_decided).then_some(conjunct));
            } else if !is_left_to_datafusion(&conjunct, self.node)
                && let Some(condition) = rewritten.with_columns(&conjunct, &of_rows)?
            {
                rewritten.after.push(condition);
            } else {
                self.conjuncts.push(conjunct);
            }
        }
        for (rivals, is_decided) in &mut self.rivals {
            *is_decided = *is_decided || rewritten.rule_out(rivals, facts, pads)?;
        }
        rewritten.has_changed.then(|| rewritten.finish()).transpose()
    }
}

impl Rewritten<'_> {
    /// What its pairs satisfy.
    fn conditions(&self) -> Vec<Expr> {
        self.join.on.iter().map(|(left, right)| left.clone().eq(right.clone())).chain(self.on.iter().cloned()).collect()
    }

    /// Whether `conjunct` reads both inputs, and nothing else.
    fn is_first_to_have(&self, conjunct: &Expr) -> bool {
        let read = Vec::from_iter(
            subquery_references(conjunct).into_iter().chain(conjunct.column_refs().into_iter().cloned()),
        );
        read.iter().all(|column| position_of(&self.join.schema, column).is_some())
            && [&self.join.left, &self.join.right]
                .iter()
                .all(|input| read.iter().any(|column| position_of(input.schema(), column).is_some()))
    }

    /// The inputs that may get a column: those whose rows are not padded.
    fn candidates<'a>(&self, facts: &'a [Expr]) -> impl Iterator<Item = JoinInput<'a>> + use<'a> {
        let sides = Side::BOTH.into_iter().filter(|side| !side.is_optional_in(self.join.join_type));
        Vec::from_iter(sides.map(|side| JoinInput::new(self.join, side, facts))).into_iter()
    }

    /// `conjunct` with a column of one input in place of each scalar subquery. `facts` hold wherever it matters.
    fn with_columns(&mut self, conjunct: &Expr, facts: &[Expr]) -> Result<Option<Expr>> {
        if !has_subquery(conjunct)
            || !self.is_first_to_have(conjunct)
            || !JoinInput::can_run_early(conjunct, &self.join.schema)
        {
            return Ok(None);
        }
        // A subquery with at most one row is a value, where it makes no difference between false and NULL.
        let conjunct = match conjunct {
            Expr::InSubquery(InSubquery { expr, subquery, negated: false })
                if has_one_row_at_most(&subquery.subquery) =>
            {
                Expr::clone(expr).eq(Expr::ScalarSubquery(subquery.clone()))
            }
            other => other.clone(),
        };
        let replaced = conjunct.transform_up(|part| {
            let Expr::ScalarSubquery(subquery) = &part else { return Ok(Transformed::no(part)) };
            let moved =
                self.candidates(facts).find_map(|input| Some((input.side, input.scalar_subquery(&subquery.subquery)?)));
            moved.map_or(Ok(Transformed::no(part)), |(side, value)| self.add_column(side, value).map(Transformed::yes))
        })?;
        Ok(replaced.transformed.then_some(replaced.data))
    }

    /// Adds a condition for the pairs that have no `rivals`, or have some. Returns whether it decides that.
    /// `after_padding` says that they are tested after an outer join.
    fn rule_out(&mut self, rivals: &Rivals, facts: &[Expr], after_padding: bool) -> Result<bool> {
        let on = after_padding.then(|| self.conditions());
        let Some(best) = self.candidates(facts).find_map(|input| rivals.best_for(&input, self.join, on.as_deref()))
        else {
            return Ok(false);
        };
        let mut value = self.add_column(best.side, best.subquery.clone())?;
        if let Some(is_valid) = &rivals.only_if {
            value = self.add_column(best.side, case(is_valid.clone(), value, None))?;
        }
        self.on.push(best.condition(value));
        Ok(best.is_exact)
    }

    fn add_column(&mut self, side: Side, value: Expr) -> Result<Expr> {
        let column = unused_column("best#0", &self.inputs.left.schema().join(self.inputs.right.schema())?);
        let input = std::mem::take(&mut self.inputs[side]);
        self.inputs[side] =
            project([as_expressions(&input.schema().columns()), vec![value.alias(&column.name)]].concat(), input)?;
        self.has_changed = true;
        Ok(Expr::Column(column))
    }

    fn finish(self) -> Result<LogicalPlan> {
        let Join { on, join_type, join_constraint, null_equality, schema, .. } = self.join;
        let (left, right) = (Arc::new(self.inputs.left), Arc::new(self.inputs.right));
        let join = Join::try_new(
            left,
            right,
            on.clone(),
            conjunction(self.on),
            *join_type,
            *join_constraint,
            *null_equality,
            false,
        )?;
        project(as_expressions(&schema.columns()), filter(self.after, LogicalPlan::Join(join))?)
    }
}
