//! Step 2 of decorrelation: joins a [`Query`] to its outer rows, one source after the other.
//!
//! This is the dependent join, or `Apply` operator, expressed in ordinary plan nodes. A table is joined on the
//! conditions whose columns are available by then. Any other source goes to its operator's rule, which recurses here
//! for its input.
//!
//! Many uses need an answer for an outer row whose subquery has no rows: `count(*)` is 0, and a scalar subquery is
//! NULL. Such a row must not get lost on the way. So tables are joined by left joins, and conditions clear a flag,
//! `present`, instead of dropping rows. A row whose flag is not true is called a *placeholder* in this module: it is no
//! row of the subquery, and only keeps its outer row alive.
//!
//! ```text
//! SELECT count(*) FROM s JOIN t ON t.k BETWEEN s.k AND r.k WHERE s.k < r.k        s.k: 1, 4    t.k: 2, 3
//!
//! r.k   s.k    t.k    present
//!   1   NULL   NULL   NULL       no row of s        count = 0
//!   5   1      2      true
//!   5   1      3      true                          count = 2
//!   5   4      NULL   NULL       no row of t
//! ```
//!
//! A placeholder is *extra* if its outer row has other rows too, like the last one here.

use std::collections::HashSet;

use datafusion::common::{Column, DFSchemaRef, JoinType, Result};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, lit};

use super::decorrelator::{Decorrelator, case, column, filter, named, one_row, project};
use super::query::{Dependent, Operator, Query, Source, as_expressions, columns_of};
use crate::compat::opaque_zero::OpaqueZero;

/// What becomes of an outer row for which the subquery has no rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unmatched {
    /// It is dropped, as in an inner join.
    Drop,
    /// It stays as at least one placeholder, as in a left join.
    Keep,
}

/// The outer rows, each paired with its rows of the subquery.
#[derive(Debug)]
pub struct Joined {
    pub plan: LogicalPlan,
    /// A column that is true except in placeholders. `None` if there are no placeholders.
    pub present: Option<Expr>,
    /// Set if the placeholders are exactly the rows that the last left join padded.
    pub padding: Option<Padding>,
    /// The columns that are already NULL in placeholders, so that [`Self::or_null`] need not wrap them again.
    pub masked: Vec<Expr>,
    /// Whether an outer row may have become several rows.
    pub repeats_outer_rows: bool,
    /// Whether a placeholder may share its outer row with other rows. If not, this is a proper left join.
    pub has_extra_placeholders: bool,
}

/// Describes the rows that a left join has padded with NULLs.
#[derive(Debug)]
pub struct Padding {
    /// The columns that are NULL in placeholders.
    pub columns: DFSchemaRef,
    /// A cheaper equivalent of [`Joined::present`]: a literal `true` from the padded side. DataFusion takes it for a
    /// constant, so no sort or grouping may depend on it.
    pub marker: Expr,
}

impl Joined {
    pub fn new(plan: LogicalPlan) -> Self {
        Self {
            plan,
            present: None,
            padding: None,
            masked: Vec::new(),
            repeats_outer_rows: false,
            has_extra_placeholders: false,
        }
    }

    /// `value`, or NULL in a placeholder, on which it is not evaluated.
    pub fn or_null(&self, value: Expr) -> Expr {
        match &self.present {
            Some(present) if !self.masked.contains(&value) => case(present.clone(), value, None),
            _ => value,
        }
    }

    /// Projects to the `outer` columns, the `present` flag, and `values` under the names `outputs`.
    pub fn select(self, outer: Vec<Expr>, values: Vec<Expr>, outputs: &[Column]) -> Result<Self> {
        let flag = self.present.clone().filter(|present| !outer.contains(present));
        let plan = project(outer.into_iter().chain(flag).chain(named(values, outputs)).collect(), self.plan)?;
        Ok(Self { plan, padding: None, masked: Vec::new(), ..self })
    }

    /// As [`Self::select`], with NULL for the values of a placeholder.
    pub fn select_or_null(self, outer: Vec<Expr>, values: Vec<Expr>, outputs: &[Column]) -> Result<Self> {
        let values = values.into_iter().map(|value| self.or_null(value)).collect();
        Ok(Self { masked: as_expressions(outputs), ..self.select(outer, values, outputs)? })
    }

    /// Combines the state of these rows with that of `next`, which has joined them to one more source.
    fn followed_by(self, next: Self) -> Self {
        let drops_some = self.repeats_outer_rows && next.present.is_some();
        Self {
            present: next.present.or(self.present),
            repeats_outer_rows: self.repeats_outer_rows || next.repeats_outer_rows,
            has_extra_placeholders: self.has_extra_placeholders || next.has_extra_placeholders || drops_some,
            ..next
        }
    }
}

impl Decorrelator {
    /// The plan of a `query` that reads no outer row. Its columns and order can be evaluated on that plan.
    pub fn build(&mut self, query: &mut Query) -> Result<LogicalPlan> {
        Ok(self.dependent_join(one_row(), query, Unmatched::Drop)?.plan)
    }

    /// Pairs each row of `outer` with its rows of `query`.
    ///
    /// This takes the sources and conditions out of `query`. Its columns and order can be evaluated on the result.
    pub fn dependent_join(&mut self, outer: LogicalPlan, query: &mut Query, unmatched: Unmatched) -> Result<Joined> {
        self.join_inner_sources(query)?;
        let (mut sources, mut conditions) = (std::mem::take(&mut query.sources), std::mem::take(&mut query.conditions));
        let mut joined = Joined::new(outer);
        while !sources.is_empty() {
            let mut available = HashSet::from_iter(joined.plan.schema().columns());
            joined = self.restrict(joined, take_ready(&mut conditions, &available), unmatched)?;
            let source = sources.remove(next_source(&sources, &conditions, &available));
            available.extend(source.outputs());
            let mut ready = match sources.is_empty() {
                true => std::mem::take(&mut conditions),
                false => take_ready(&mut conditions, &available),
            };
            let (plan, guard) = (std::mem::take(&mut joined.plan), joined.present.clone());
            let next = match source {
                Source::Table(table) => {
                    self.join_table(plan, table, guard.into_iter().chain(ready.drain(..)), unmatched)?
                }
                Source::Dependent(mut dependent) => {
                    // The grand total of a `ROLLUP` is a real row even where its input has none.
                    if let Operator::Aggregate { grouping_sets: Some(_), .. } = dependent.operator {
                        ready.extend(guard.clone());
                    }
                    dependent.input.conditions.extend(guard);
                    self.join_operator(plan, *dependent, &mut ready, unmatched)?
                }
            };
            joined = self.restrict(joined.followed_by(next), ready, unmatched)?;
        }
        self.restrict(joined, conditions, unmatched)
    }

    /// Applies the conditions and operators of `query` that read only its own tables, which merges those tables.
    ///
    /// They then run once, and not for each outer row. Tables that only the outer row connects stay apart.
    pub fn join_inner_sources(&mut self, query: &mut Query) -> Result<()> {
        loop {
            let tables = query.sources.iter().filter(|source| source.as_dependent().is_none());
            let available: HashSet<Column> = tables.flat_map(Source::outputs).collect();
            let is_inner = |test: &Expr| test.any_column_refs() && is_ready(test, &available);
            let reads_tables = |source: &Source| {
                source
                    .as_dependent()
                    .is_some_and(|dependent| !available.is_empty() && dependent.reads.is_subset(&available))
            };
            if let Some(position) = query.conditions.iter().position(is_inner) {
                let test = query.conditions.remove(position);
                let read = test.column_refs().into_iter().cloned().collect();
                self.merge_tables(query, &read, |this, left, right| {
                    this.join(left, right, JoinType::Inner, vec![test])
                })?;
            } else if let Some(position) = query.sources.iter().position(reads_tables)
                && let Source::Dependent(dependent) = query.sources.remove(position)
            {
                let (read, outputs) = (dependent.reads.clone(), dependent.outputs.iter().cloned());
                let mut ready = take_ready(&mut query.conditions, &read.iter().cloned().chain(outputs).collect());
                self.merge_tables(query, &read, |this, left, right| {
                    let rows = this.join(left, right, JoinType::Inner, Vec::new())?;
                    let joined = this.join_operator(rows, *dependent, &mut ready, Unmatched::Drop)?;
                    filter(ready, joined.plan)
                })?;
            } else {
                return Ok(());
            }
        }
    }

    /// Replaces the tables of `query` that have any of the columns `read` by one table. If `read` is empty, it replaces
    /// the first table.
    ///
    /// `merge` builds the new table from two plans: the cross join of all but the last of those tables, and the last
    /// one.
    fn merge_tables(
        &mut self,
        query: &mut Query,
        read: &HashSet<Column>,
        merge: impl FnOnce(&mut Self, LogicalPlan, LogicalPlan) -> Result<LogicalPlan>,
    ) -> Result<()> {
        let (mut left, mut right, mut place) = (one_row(), one_row(), None);
        for source in std::mem::take(&mut query.sources) {
            let is_wanted =
                (read.is_empty() && place.is_none()) || source.outputs().iter().any(|output| read.contains(output));
            match source {
                Source::Table(table) if is_wanted => {
                    place.get_or_insert(query.sources.len());
                    left = self.join(left, std::mem::replace(&mut right, table), JoinType::Inner, Vec::new())?;
                }
                other => query.sources.push(other),
            }
        }
        query.sources.insert(place.unwrap_or(0), Source::Table(merge(self, left, right)?));
        Ok(())
    }

    /// Drops the rows that fail `conditions`, or makes placeholders of them.
    pub fn restrict(&mut self, mut joined: Joined, conditions: Vec<Expr>, unmatched: Unmatched) -> Result<Joined> {
        if unmatched == Unmatched::Drop {
            return Ok(Joined { plan: filter(conditions, joined.plan)?, ..joined });
        }
        let Some(condition) = conjunction(conditions) else { return Ok(joined) };
        // The `CASE` yields a number, since DataFusion turns one of booleans into AND and OR, which evaluate all
        // operands.
        let flag = joined.or_null(case(condition, lit(1), None)).is_not_null();
        let (plan, present) = self.with_column(std::mem::take(&mut joined.plan), "present", flag)?;
        Ok(joined.followed_by(Joined { present: Some(present), ..Joined::new(plan) }))
    }

    /// Joins an uncorrelated `table`: by an inner join, or to keep unmatched rows, by a left join with a `present`
    /// flag.
    fn join_table(
        &mut self,
        outer: LogicalPlan,
        table: LogicalPlan,
        on: impl Iterator<Item = Expr>,
        unmatched: Unmatched,
    ) -> Result<Joined> {
        if unmatched == Unmatched::Drop {
            let plan = self.join(outer, table, JoinType::Inner, on.collect())?;
            return Ok(Joined { repeats_outer_rows: true, ..Joined::new(plan) });
        }
        // DataFusion treats a literal as constant even after an outer join has padded it, and then drops sorts by it.
        // It cannot tell that this `present` is always true, so nothing that depends on it counts as constant.
        let (present, marker) = (self.new_name("present"), self.new_name("matched"));
        let flags = vec![OpaqueZero::always_true().alias(&present), lit(true).alias(&marker)];
        let table = project([columns_of(&table), flags].concat(), table)?;
        let padding = Some(Padding { columns: table.schema().clone(), marker: column(marker) });
        let plan = self.join(outer, table, JoinType::Left, on.collect())?;
        Ok(Joined { present: Some(column(present)), padding, repeats_outer_rows: true, ..Joined::new(plan) })
    }

    /// Plans a dependent source for each `outer` row, by its operator's rule. `after` has the conditions on the result,
    /// and the rule removes those that it applies itself.
    fn join_operator(
        &mut self,
        outer: LogicalPlan,
        Dependent { operator, input, outputs, .. }: Dependent,
        after: &mut Vec<Expr>,
        unmatched: Unmatched,
    ) -> Result<Joined> {
        match operator {
            Operator::Project => self.project_each(outer, input, &outputs, unmatched),
            Operator::LeftJoin => self.left_join_each(outer, input, &outputs),
            Operator::Exists => self.mark_each(outer, input, &outputs[0], after, unmatched),
            Operator::Aggregate { functions, grouping_sets } => {
                self.aggregate_each(outer, input, functions, grouping_sets, &outputs, unmatched)
            }
            Operator::Window(functions) => self.window_each(outer, input, functions, &outputs, unmatched),
            Operator::Limit(slice) => self.limit_each(outer, input, &slice, &outputs, unmatched),
            Operator::Union(branches) => {
                let rows = self.union_as_joins(input, branches, &outputs, after)?;
                self.project_each(outer, rows, &outputs, unmatched)
            }
            Operator::Unnest(lists, options) => self.unnest_each(outer, input, &lists, options, &outputs, unmatched),
        }
    }

    /// Joins `input` to the `outer` rows, and computes its columns under the names `outputs`.
    pub fn project_each(
        &mut self,
        outer: LogicalPlan,
        mut input: Query,
        outputs: &[Column],
        unmatched: Unmatched,
    ) -> Result<Joined> {
        let kept = columns_of(&outer);
        self.dependent_join(outer, &mut input, unmatched)?.select_or_null(kept, input.columns, outputs)
    }
}

/// Whether `test` can be applied once the `available` columns are joined. A volatile condition is never ready early: it
/// has to be evaluated for each row of the whole query.
fn is_ready(test: &Expr, available: &HashSet<Column>) -> bool {
    !test.is_volatile() && test.column_refs().into_iter().all(|column| available.contains(column))
}

fn take_ready(conditions: &mut Vec<Expr>, available: &HashSet<Column>) -> Vec<Expr> {
    conditions.extract_if(.., |test| is_ready(test, available)).collect()
}

/// The position of the source to join next, in a greedy join order. It prefers a source that adds no rows, and then one
/// that makes no cross product. Failing those it takes the first, which depends on no other.
fn next_source(sources: &[Source], conditions: &[Expr], available: &HashSet<Column>) -> usize {
    let can_run = |dependent: &Dependent| dependent.reads.is_subset(available);
    let adds_no_rows = |source: &Source| {
        source.as_dependent().is_some_and(|dependent| can_run(dependent) && dependent.has_exactly_one_row())
    };
    let is_connected = |source: &Source| match source {
        Source::Dependent(dependent) => can_run(dependent),
        Source::Table(_) => {
            let with_table = available.iter().cloned().chain(source.outputs()).collect();
            conditions.iter().any(|test| is_ready(test, &with_table))
        }
    };
    sources.iter().position(adds_no_rows).or_else(|| sources.iter().position(is_connected)).unwrap_or(0)
}
