//! The result of the analysis: a join condition as equalities and a list of disjuncts.
//!
//! The join runs one search for each [`Disjunct`], and its matches are those of all the searches. Most conditions have
//! a single disjunct.

use std::sync::Arc;

use datafusion::physical_expr::PhysicalExprRef;

use super::disjunct::{Disjunct, Residual};
use crate::expressions::RowExpr;
use crate::side::{Side, Sides};

/// A join condition in the form that the join operators run.
#[derive(Debug, Clone, Default)]
pub struct Condition {
    /// The operands of the equi-join keys, each over its input. They apply to every disjunct.
    pub equalities: Sides<Vec<PhysicalExprRef>>,
    /// Whether NULL equals NULL in the equalities.
    pub nulls_match: bool,
    /// For each [`KeyUse`], the disjuncts that together find every match and emit no pair twice.
    pub by_key_use: [Vec<Arc<Disjunct>>; 4],
    /// The inequalities and filters that every match satisfies, whichever disjunct finds it.
    pub common: Arc<Disjunct>,
    /// Every conjunct of the join filter, in the order written.
    pub conjuncts: Vec<RowExpr>,
}

/// How far a join relies on its keys. It starts with `Exact`, and moves down the list when its rows require that.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyUse {
    /// A predicate that the keys decide is not evaluated again.
    Exact,
    /// Some row has an inexact key: its arithmetic may overflow, or its `LIKE` pattern is more than a prefix. Such rows
    /// get a search of their own, and such patterns a trie. What allows neither is as under `Recheck`.
    Apart,
    /// In place of `Apart`, for a join that needs a single search. The predicates that inexact keys stand for are also
    /// checked as residuals.
    Recheck,
    /// Evaluating a key has raised an error. Keys are evaluated on every row, also on those that another conjunct would
    /// have guarded them from. So only infallible keys are used, and the filter runs on pairs as written, where it
    /// raises an error only if DataFusion's own join does.
    FilterOnly,
}

impl Condition {
    pub fn disjuncts(&self, key_use: KeyUse) -> &[Arc<Disjunct>] {
        &self.by_key_use[key_use as usize]
    }

    /// An equivalent condition with one inequality and all else as residuals, as the published algorithms need.
    ///
    /// `None` unless exactly one inequality between plain values is common to all matches.
    pub fn with_one_plain_inequality(&self) -> Option<Self> {
        let plain = self.common.retaining(|inequality| self.common.keys.left[inequality.indexed].as_plain().is_some());
        let only = match self.disjuncts(KeyUse::Exact) {
            _ if plain.inequalities.len() != 1 => return None,
            [only] if only.inequalities.len() == 1 && only.filters == Sides::default() => Arc::clone(only),
            _ => Arc::new(Disjunct { residuals: Residual::plain(&self.conjuncts), filters: Sides::default(), ..plain }),
        };
        Some(self.with_only(only))
    }

    /// A condition with the same equalities, and with `disjunct` as the only one for every [`KeyUse`].
    pub fn with_only(&self, disjunct: Arc<Disjunct>) -> Self {
        Self { by_key_use: std::array::from_fn(|_| vec![Arc::clone(&disjunct)]), common: disjunct, ..self.clone() }
    }

    pub fn set_equalities(&mut self, on: &[(PhysicalExprRef, PhysicalExprRef)], nulls_match: bool) {
        (self.equalities.left, self.equalities.right) = on.iter().cloned().unzip();
        self.nulls_match = nulls_match;
    }

    /// The expressions that the condition was made from: the operands of the equalities, and the filter's conjuncts.
    pub fn expressions(&self) -> impl Iterator<Item = &PhysicalExprRef> {
        let conjuncts = self.conjuncts.iter().map(|conjunct| &conjunct.expression);
        self.equalities.left.iter().chain(&self.equalities.right).chain(conjuncts)
    }

    pub fn has_equalities(&self) -> bool {
        !self.equalities.left.is_empty()
    }

    /// Whether an aggregate can be computed without listing the pairs: no disjunct has a residual other than one `<>`.
    pub fn suits_fused_aggregates(&self) -> bool {
        let suits = |disjunct: &Arc<Disjunct>| disjunct.residuals.is_empty() || disjunct.not_equal_operands().is_some();
        self.disjuncts(KeyUse::Exact).iter().all(suits)
    }

    /// An equivalent condition for a fused aggregate's sweep, which is one pass over both sides in key order. It uses
    /// [`Disjunct::with_flags_apart`] wherever that applies.
    pub fn for_sweeps(&self) -> Self {
        let apart = |disjunct: &Arc<Disjunct>| {
            disjunct.with_flags_apart().map_or_else(|| vec![Arc::clone(disjunct)], |two| two.map(Arc::new).to_vec())
        };
        Self { by_key_use: self.by_key_use.each_ref().map(|all| all.iter().flat_map(apart).collect()), ..self.clone() }
    }

    /// Restricts an outer join to the pairs whose row of `side` satisfies `flag`, without changing its unmatched rows.
    ///
    /// This serves `LEFT JOIN s … WHERE s.id IS NULL`. Each disjunct becomes two: one that only sets match flags, and
    /// one that emits pairs and has `flag` as a further filter. `None` if the condition is already restricted.
    pub fn with_pairs_only_where(&self, side: Side, flag: &PhysicalExprRef) -> Option<Self> {
        let flagged = |disjunct: &Arc<Disjunct>| {
            let mut flagged = Disjunct::clone(disjunct);
            flagged.filters[side].push(Arc::clone(flag));
            flagged
        };
        let by_key_use = self.by_key_use.each_ref().map(|all| {
            let marking = all.iter().map(|disjunct| Disjunct { only_sets_marks: true, ..Disjunct::clone(disjunct) });
            marking.chain(all.iter().map(flagged)).map(Arc::new).collect()
        });
        (!self.by_key_use[0].iter().any(|disjunct| disjunct.only_sets_marks))
            .then(|| Self { by_key_use, ..self.clone() })
    }
}
