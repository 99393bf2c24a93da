//! Decorrelates joins, `INTERSECT` and `EXCEPT`.
//!
//! An inner join only adds sources and conditions to a [`Query`]. Every other join treats its right side as a
//! subquery of its left side, so `LATERAL` and subqueries in `ON` need nothing of their own:
//!
//! | Join | Becomes |
//! |---|---|
//! | left, right | the padded side, with `ON` as its `WHERE`, for each row of the other |
//! | semi, anti, mark | `EXISTS` of the same |
//! | full | a left join, and a union with the anti join of the other side |
//!
//! ```text
//! FROM r LEFT JOIN LATERAL (SELECT w FROM s WHERE s.k < r.k) x ON x.w > 1
//!
//! Left Join: x.w > 1                           Left Join: s.k < r.k AND s.w > 1
//!   TableScan: r                                 TableScan: r
//!   Subquery: x                        ──►       TableScan: s
//!     Filter: s.k < outer_ref(r.k)
//!       TableScan: s
//! ```

use std::sync::Arc;

use datafusion::common::{Column, JoinType, NullEquality, Result, ScalarValue, internal_err};
use datafusion::logical_expr::{
    Distinct, Expr, ExprSchemable, Join, LogicalPlan, Operator as BinaryOperator, binary_expr, lit,
};

use super::decorrelator::{Decorrelator, column, filter};
use super::dependent_join::{Joined, Unmatched};
use super::query::{Dependent, Operator, Query, Source, as_expressions, columns_of};
use super::scopes::{Row, Scope};
use super::translation_rules::Duplicates;
use crate::functions::tagged_row_number::{Numbering, numbered};

impl Decorrelator {
    pub fn translate_join(&mut self, node: &Join, scope: &Scope, duplicates: Duplicates) -> Result<Query> {
        if node.join_type != JoinType::Full {
            return self.join_as(node.join_type, node, scope, duplicates);
        }
        let matched = self.join_as(JoinType::Left, node, scope, duplicates)?;
        let mut unmatched = self.join_as(JoinType::RightAnti, node, scope, duplicates)?;
        let nulls =
            node.left.schema().fields().iter().map(|field| ScalarValue::try_new_null(field.data_type()).map(lit));
        unmatched.columns.splice(..0, nulls.collect::<Result<Vec<_>>>()?);
        self.union(vec![matched, unmatched], &node.schema)
    }

    /// Translates `node` as a join of the type `kind`, which is any but a full join.
    fn join_as(&mut self, kind: JoinType, node: &Join, scope: &Scope, duplicates: Duplicates) -> Result<Query> {
        let counts_duplicates = is_multiset_operation(node);
        let duplicates = if counts_duplicates { Duplicates::Count } else { duplicates };
        let (mut left, left_row) = self.translate_input(&node.left, scope, duplicates)?;
        let (mut right, _) = self.translate_input(&node.right, &scope.beside(left_row), duplicates)?;
        let mut on = Vec::new();
        if counts_duplicates {
            let (left_number, right_number);
            ((left, left_number), (right, right_number)) =
                (self.with_duplicate_numbers(left)?, self.with_duplicate_numbers(right)?);
            on.push(left_number.eq(right_number));
        }
        let left_row = Row::new(node.left.schema(), left.columns.clone());
        let right_row = Row::new(node.right.schema(), right.columns.clone());
        let both_columns = [&left.columns[..], &right.columns].concat();

        let is_swapped =
            matches!(kind, JoinType::Right | JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark);
        let (mut kept, mut other) = if is_swapped { (right, left) } else { (left, right) };
        let equal = match node.null_equality {
            NullEquality::NullEqualsNothing => BinaryOperator::Eq,
            NullEquality::NullEqualsNull => BinaryOperator::IsNotDistinctFrom,
        };
        for (left_key, right_key) in &node.on {
            let left_key = self.resolve_all([left_key], &mut other, &left_row, scope)?.remove(0);
            let test =
                binary_expr(left_key, equal, self.resolve_all([right_key], &mut other, &right_row, scope)?.remove(0));
            on.push(if node.null_aware { test.is_not_false() } else { test });
        }
        other.conditions.extend(on);
        if let Some(condition) = &node.filter {
            let both = Row::new(&Arc::new(node.left.schema().join(node.right.schema())?), both_columns);
            self.resolve_condition(condition, &mut other, &both, scope)?;
        }

        kept.order.clear();
        let added = match kind {
            JoinType::Inner => kept.cross_join(other),
            JoinType::Left | JoinType::Right => self.left_join(&mut kept, other)?,
            JoinType::LeftMark | JoinType::RightMark => vec![self.exists(&mut kept, other)?],
            _ => {
                let exists = self.exists(&mut kept, other)?;
                kept.filter(if matches!(kind, JoinType::LeftAnti | JoinType::RightAnti) { !exists } else { exists });
                Vec::new()
            }
        };
        let position = if kind == JoinType::Right { 0 } else { kept.columns.len() };
        kept.columns.splice(position..position, added);
        Ok(kept)
    }

    /// Numbers the duplicates of each row, so that the nth on one side matches only the nth on the other. Returns the
    /// rows and that number.
    fn with_duplicate_numbers(&mut self, rows: Query) -> Result<(Query, Expr)> {
        let number = self.duplicate_number(rows.columns.clone(), Vec::new())?;
        let mut rows = self.window(rows, vec![number])?;
        let number = rows.columns.remove(rows.columns.len() - 1);
        Ok((rows, number))
    }

    /// Pairs each row of `left` with its rows of `right`, or else with NULLs. Returns the columns of `right`.
    pub fn left_join(&mut self, left: &mut Query, mut right: Query) -> Result<Vec<Expr>> {
        if right.has_exactly_one_row() {
            return Ok(left.cross_join(right));
        }
        right.order.clear();
        let mut outputs = Vec::new();
        for value in &right.columns {
            let field = value.to_field(self)?.1.as_ref().clone();
            outputs.push(self.new_column(Arc::new(field.with_nullable(true))));
        }
        let columns = as_expressions(&outputs);
        left.may_have_many_rows |= right.may_have_many_rows;
        left.sources.push(Dependent::source(Operator::LeftJoin, right, outputs));
        Ok(columns)
    }

    /// Joins `right` to the `outer` rows, with exactly one row of NULLs for each unmatched outer row. That row is a
    /// real row of the result, and no longer a placeholder.
    pub fn left_join_each(&mut self, outer: LogicalPlan, mut right: Query, outputs: &[Column]) -> Result<Joined> {
        let kept = columns_of(&outer);
        self.join_inner_sources(&mut right)?;
        // DataFusion prunes the ids if they turn out not to be needed.
        let (outer, row_id) = match right.is_plain() {
            true => (outer, None),
            false => self.with_row_ids(outer).map(|(outer, row_id)| (outer, Some(row_id)))?,
        };
        let mut pairs = self.dependent_join(outer, &mut right, Unmatched::Keep)?;
        if let (true, Some(row_id), Some(present)) = (pairs.has_extra_placeholders, row_id, pairs.present.clone()) {
            // A placeholder stays only if it is first among the rows of its outer row, where real rows sort before it.
            let rank = numbered(Numbering::Rank.function(), vec![row_id], vec![present.clone().sort(false, false)]);
            let (ranked, rank) = self.with_window(pairs.plan, "rank", rank)?;
            pairs.plan = filter(vec![present.or(rank.eq(lit(1u64)))], ranked)?;
        }
        let values = right.columns.into_iter().map(|value| pairs.or_null(value)).collect();
        Joined { repeats_outer_rows: right.may_have_many_rows, ..Joined::new(pairs.plan) }.select(kept, values, outputs)
    }

    /// Plans `EXISTS` over one table as a mark join. It is a semi or anti join instead if one of the conditions `after`
    /// it is just the mark or its negation, and unmatched rows may be dropped.
    pub fn mark_each(
        &mut self,
        outer: LogicalPlan,
        mut input: Query,
        output: &Column,
        after: &mut Vec<Expr>,
        unmatched: Unmatched,
    ) -> Result<Joined> {
        let Some(Source::Table(table)) = input.sources.pop() else { return internal_err!("a mark join needs a table") };
        let (kept, mark) = (columns_of(&outer), Expr::Column(output.clone()));
        let mut take = |test: Expr| {
            unmatched == Unmatched::Drop && after.extract_if(.., |condition| *condition == test).count() > 0
        };
        let (kind, value) = if take(mark.clone()) {
            (JoinType::LeftSemi, lit(true))
        } else if take(!mark) {
            (JoinType::LeftAnti, lit(false))
        } else {
            (JoinType::LeftMark, column("mark".to_owned()))
        };
        Joined::new(self.join(outer, table, kind, input.conditions)?).select(
            kept,
            vec![value],
            std::slice::from_ref(output),
        )
    }
}

/// Whether `join` is an `INTERSECT ALL` or an `EXCEPT ALL`.
///
/// DataFusion plans those as semi and anti joins that ignore how often a row occurs. Without `ALL`, it puts a
/// `Distinct` on the left.
fn is_multiset_operation(join: &Join) -> bool {
    matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
        && join.null_equality == NullEquality::NullEqualsNull
        && join.filter.is_none()
        && [&join.left, &join.right].iter().all(|side| side.schema().fields().len() == join.on.len())
        && !matches!(*join.left, LogicalPlan::Distinct(Distinct::All(_)))
}
