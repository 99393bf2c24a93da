//! One disjunct of a join condition: the inequalities to search by, and what else a pair must satisfy.
//!
//! This is where clauses, which hold expressions, become the algorithm's [`Inequality`], which holds only the numbers
//! of two key columns. An operand that occurs twice is evaluated once:
//!
//! ```text
//! r.t >= s.lo AND r.t < s.hi
//!
//! keys.left    [t]         inequalities   left 0 >= right 0
//! keys.right   [lo, hi]                   left 0 <  right 1
//! ```

use std::sync::Arc;

use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_expr_common::physical_expr::is_volatile;

use super::arithmetic::evaluator::IntervalEvaluator;
use super::clause::{Clause, KeyComparison};
use super::key_expr::{KeyExpr, Value};
use super::like::Like;
use crate::algorithm::encode::sentinels::Sentinels;
use crate::algorithm::encode::types::{is_ordered_type, value_type};
use crate::algorithm::keys::inequality::Inequality;
use crate::expressions::{RowExpr, binary, has_lambda, operands_of};
use crate::side::{Side, Sides};

/// A conjunction of inequalities, one-sided filters and residuals, which the join serves with one search.
#[derive(Debug, Clone, Default)]
pub struct Disjunct {
    /// The distinct operands of the inequalities.
    pub keys: Sides<Vec<KeyExpr>>,
    /// Comparisons between the `keys`, written as if the left side were the indexed one. See [`Self::indexing`].
    pub inequalities: Vec<Inequality>,
    /// For each side, the predicates that a row must satisfy by itself, over that side's input.
    pub filters: Sides<Vec<PhysicalExprRef>>,
    /// The predicates to evaluate on the pairs that the search finds, in this order.
    pub residuals: Vec<Residual>,
    /// Evaluates the residuals by interval arithmetic, to rule out whole buckets of indexed rows.
    pub evaluator: Option<Arc<IntervalEvaluator>>,
    /// A residual whose candidates a trie can find.
    pub like: Option<Arc<Like>>,
    /// Whether the residuals omit a predicate that only exact keys decide. If a row then has an inexact key, the join
    /// must switch to a weaker `KeyUse`.
    pub needs_exact_keys: bool,
    /// Whether this disjunct only sets an outer join's match flags, while other disjuncts emit the pairs.
    pub only_sets_marks: bool,
}

/// A predicate that is evaluated on candidate pairs.
#[derive(Debug, Clone)]
pub struct Residual {
    pub row: RowExpr,
    /// Decides nearly all pairs faster than `row` does, which then runs only on the undecided ones.
    pub shortcut: Option<Arc<IntervalEvaluator>>,
}

impl Residual {
    /// Residuals without a shortcut.
    pub fn plain(predicates: &[RowExpr]) -> Vec<Self> {
        predicates.iter().map(|row| Self { row: row.clone(), shortcut: None }).collect()
    }
}

impl Disjunct {
    /// The disjunct that searches by `clauses`, and has no residuals.
    pub fn of(clauses: &[Clause]) -> Self {
        let mut disjunct = Self::default();
        for clause in clauses {
            match clause.filtered_side() {
                Some(side) => disjunct.filters[side].extend(clause.flags[side].clone()),
                None => disjunct.add_clause(clause),
            }
        }
        disjunct
    }

    fn add_clause(&mut self, Clause { compared, flags }: &Clause) {
        // Without a comparison, both values are NULL, so that only the flags can satisfy the inequality.
        let absent = KeyComparison { values: Sides::from_fn(|_| Value::Absent), operator: Operator::LtEq };
        let compared = compared.as_ref().unwrap_or(&absent);
        let may_match_all = |side: Side| {
            flags[side].is_some() || matches!(&compared.values[side], Value::Solved(solution, _) if !solution.is_piece)
        };
        let keys = Sides::from_fn(|side| {
            let sentinels = Sentinels { is_low: compared.low_side() == side, keeps_nulls: may_match_all(side.other()) };
            let sentinels = Side::BOTH.into_iter().any(may_match_all).then_some(sentinels);
            KeyExpr { value: compared.values[side].clone(), always: flags[side].clone(), sentinels }
        });
        self.add(keys, compared.low_side() == Side::Right, compared.is_strict());
    }

    /// Adds `left < right` if `strict`, and otherwise `left <= right`. Each operand is over its input.
    pub fn add_ascending(&mut self, operands: &Sides<PhysicalExprRef>, strict: bool) {
        self.add(Sides::from_fn(|side| KeyExpr::plain(&operands[side])), false, strict);
    }

    fn add(&mut self, Sides { left, right }: Sides<KeyExpr>, descending: bool, strict: bool) {
        let column = |keys: &mut Vec<KeyExpr>, key: KeyExpr| {
            keys.iter().position(|known| *known == key).unwrap_or_else(|| {
                keys.push(key);
                keys.len() - 1
            })
        };
        let (indexed, probing) = (column(&mut self.keys.left, left), column(&mut self.keys.right, right));
        self.inequalities.push(Inequality { indexed, probing, descending, strict });
    }

    /// A copy with only the inequalities that `is_kept` accepts, and the keys that those use.
    pub fn retaining(&self, is_kept: impl Fn(Inequality) -> bool) -> Self {
        let mut kept = Self { keys: Sides::default(), inequalities: Vec::new(), ..self.clone() };
        for &Inequality { indexed, probing, descending, strict } in
            self.inequalities.iter().filter(|&&inequality| is_kept(inequality))
        {
            kept.add(
                Sides { left: self.keys.left[indexed].clone(), right: self.keys.right[probing].clone() },
                descending,
                strict,
            );
        }
        kept
    }

    /// Splits the disjunct in two, if only a clause `left flag OR right flag` keeps a sweep from serving it.
    ///
    /// That clause takes up an inequality. In the two halves, which share no pair, it becomes filters:
    ///
    /// ```text
    /// first    right flag
    /// second   right flag IS NOT TRUE AND left flag
    /// ```
    pub fn with_flags_apart(&self) -> Option<[Self; 2]> {
        let keys_of = |inequality: Inequality| Sides {
            left: &self.keys.left[inequality.indexed],
            right: &self.keys.right[inequality.probing],
        };
        let either =
            self.inequalities.iter().copied().find(|&inequality| keys_of(inequality).left.value == Value::Absent)?;
        let flags = Sides { left: keys_of(either).left.always.clone()?, right: keys_of(either).right.always.clone()? };
        let mut first = self.retaining(|inequality| inequality != either);
        if !matches!(first.inequalities[..], [a, b] if !a.opposes(b)) {
            return None;
        }
        let mut second = first.clone();
        second.filters.right.push(binary(&flags.right, Operator::IsDistinctFrom, &lit(true)));
        second.filters.left.push(flags.left);
        first.filters.right.push(flags.right);
        Some([first, second])
    }

    /// The operand of each side, if the only residual is a `<>` that keys can decide.
    pub fn not_equal_operands(&self) -> Option<Sides<RowExpr>> {
        let [Residual { row, .. }] = &self.residuals[..] else { return None };
        Self::operands_of(row, Operator::NotEq)
    }

    /// The operand of each side, if the residual `row` compares them by `operator`, and keys can decide that.
    pub fn operands_of(row: &RowExpr, operator: Operator) -> Option<Sides<RowExpr>> {
        let compared = operands_of(&row.expression, operator)?;
        let operand = |side: Side| {
            let operands = compared.into_iter().flat_map(|operand| RowExpr::new(operand, &row.mapping));
            operands.into_iter().find(|operand| operand.reads(side) && !operand.reads(side.other()))
        };
        let operands = Sides { left: operand(Side::Left)?, right: operand(Side::Right)? };
        let types =
            Sides::try_from_fn(|side| operands[side].expression.data_type(&operands[side].mapping.schema)).ok()?;
        let are_keys = is_ordered_type(&types.left) && value_type(&types.left) == value_type(&types.right);
        (are_keys && !is_volatile(&row.expression) && !has_lambda(&row.expression)).then_some(operands)
    }

    /// Each inequality as left operand, operator and right operand.
    pub fn comparisons(&self) -> impl Iterator<Item = (&KeyExpr, Operator, &KeyExpr)> {
        self.inequalities.iter().map(|inequality| {
            let operator = match (inequality.descending, inequality.strict) {
                (false, true) => Operator::Lt,
                (false, false) => Operator::LtEq,
                (true, true) => Operator::Gt,
                (true, false) => Operator::GtEq,
            };
            (&self.keys.left[inequality.indexed], operator, &self.keys.right[inequality.probing])
        })
    }

    /// The inequalities, oriented for `side` as the indexed one.
    pub fn indexing(&self, side: Side) -> Vec<Inequality> {
        let orient = |&inequality: &Inequality| if side == Side::Left { inequality } else { inequality.mirrored() };
        self.inequalities.iter().map(orient).collect()
    }
}
