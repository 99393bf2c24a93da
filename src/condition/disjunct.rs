//! One search of a join: its keys, and what remains to be checked on their matches.

use std::sync::Arc;

use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{BinaryExpr, lit};
use datafusion::physical_expr_common::physical_expr::is_volatile;

use super::arithmetic::evaluator::IntervalEvaluator;
use super::clause::{Clause, KeyComparison};
use super::key_expr::{KeyExpr, Value};
use crate::algorithm::encode::sentinels::Sentinels;
use crate::algorithm::encode::types::{is_ordered_type, value_type};
use crate::algorithm::keys::inequality::Inequality;
use crate::expressions::{RowExpr, binary, has_lambda};
use crate::side::{Side, Sides};

#[derive(Debug, Clone, Default)]
pub struct Disjunct {
    /// The distinct operands of the inequalities.
    pub keys: Sides<Vec<KeyExpr>>,
    /// With the left side as the indexed one.
    pub inequalities: Vec<Inequality>,
    /// What a row must satisfy by itself, over its input.
    pub filters: Sides<Vec<PhysicalExprRef>>,
    pub residuals: Vec<Residual>,
    /// Rules out whole buckets by the residuals.
    pub evaluator: Option<Arc<IntervalEvaluator>>,
    /// Whether the residuals leave out something that the keys decide only for tame rows.
    pub needs_exact_keys: bool,
    /// Whether it only tells an outer join which rows have a match, and other alternatives give the pairs.
    pub only_marks: bool,
}

#[derive(Debug, Clone)]
pub struct Residual {
    pub row: RowExpr,
    /// Decides nearly all pairs in less time.
    pub shortcut: Option<Arc<IntervalEvaluator>>,
}

impl Residual {
    /// Residuals that run just as they are written.
    pub fn plain(predicates: &[RowExpr]) -> Vec<Self> {
        predicates.iter().map(|row| Self { row: row.clone(), shortcut: None }).collect()
    }
}

impl Disjunct {
    /// Has no residuals yet.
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
        let absent = KeyComparison { values: Sides::from_fn(|_| Value::Absent), operator: Operator::LtEq };
        let compared = compared.as_ref().unwrap_or(&absent);
        let may_match_all = |side: Side| flags[side].is_some() || matches!(compared.values[side], Value::Solved(..));
        let keys = Sides::from_fn(|side| {
            let sentinels = Sentinels { is_low: compared.low_side() == side, keeps_nulls: may_match_all(side.other()) };
            let sentinels = Side::BOTH.into_iter().any(may_match_all).then_some(sentinels);
            KeyExpr { value: compared.values[side].clone(), always: flags[side].clone(), sentinels }
        });
        self.add(keys, compared.low_side() == Side::Right, compared.is_strict());
    }

    /// Adds `left < right`, or unless it is `strict`, `left <= right`. Each operand is over its input.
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

    /// The same with only some of the inequalities.
    pub fn retaining(&self, is_kept: impl Fn(Inequality) -> bool) -> Self {
        let mut kept = Self { keys: Sides::default(), inequalities: Vec::new(), ..self.clone() };
        for &Inequality { indexed, probing, descending, strict } in
            self.inequalities.iter().filter(|&&own| is_kept(own))
        {
            kept.add(
                Sides { left: self.keys.left[indexed].clone(), right: self.keys.right[probing].clone() },
                descending,
                strict,
            );
        }
        kept
    }

    /// Two searches in place of this one, if only an `OR` of a flag of each side keeps a sweep from serving it.
    pub fn with_flags_apart(&self) -> Option<[Self; 2]> {
        let keys_of =
            |own: Inequality| Sides { left: &self.keys.left[own.indexed], right: &self.keys.right[own.probing] };
        let either = self.inequalities.iter().copied().find(|&own| keys_of(own).left.value == Value::Absent)?;
        let flags = Sides { left: keys_of(either).left.always.clone()?, right: keys_of(either).right.always.clone()? };
        let mut first = self.retaining(|own| own != either);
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
        let differs = row.expression.downcast_ref::<BinaryExpr>().filter(|own| *own.op() == Operator::NotEq)?;
        let operand = |side: Side| {
            let operands =
                [differs.left(), differs.right()].into_iter().flat_map(|own| RowExpr::new(own, &row.mapping));
            operands.into_iter().find(|own| own.reads(side) && !own.reads(side.other()))
        };
        let tags = Sides { left: operand(Side::Left)?, right: operand(Side::Right)? };
        let types = Sides::try_from_fn(|side| tags[side].expression.data_type(&tags[side].mapping.schema)).ok()?;
        let are_keys = is_ordered_type(&types.left) && value_type(&types.left) == value_type(&types.right);
        (are_keys && !is_volatile(&row.expression) && !has_lambda(&row.expression)).then_some(tags)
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

    /// The inequalities for an index over `side`.
    pub fn indexing(&self, side: Side) -> Vec<Inequality> {
        let turn = |&inequality: &Inequality| if side == Side::Left { inequality } else { inequality.mirrored() };
        self.inequalities.iter().map(turn).collect()
    }
}
