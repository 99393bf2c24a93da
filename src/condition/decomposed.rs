//! A join condition, taken apart into what the algorithm decides and what remains.

use std::sync::Arc;

use datafusion::physical_expr::PhysicalExprRef;

use super::disjunct::{Disjunct, Residual};
use crate::expressions::RowExpr;
use crate::side::{Side, Sides};

#[derive(Debug, Clone, Default)]
pub struct Condition {
    pub equalities: Sides<Vec<PhysicalExprRef>>,
    /// Whether NULL equals NULL in the equalities.
    pub nulls_match: bool,
    /// The by_key_use that together find each match, and emit no pair twice, for each degree of `KeyUse`.
    pub by_key_use: [Vec<Arc<Disjunct>>; 3],
    /// The keys that every match satisfies.
    pub common: Arc<Disjunct>,
    /// Every conjunct of the join filter, in the order written.
    pub conjuncts: Vec<RowExpr>,
}

/// How far the keys are relied on. A join starts out trusting, and takes more care when its rows call for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyUse {
    Exact,
    /// Some row is wild, so all that the keys decide only for tame rows is checked.
    Recheck,
    /// A key has raised an error. It runs on every row, also on those that another conjunct would have kept
    /// from it. So the filter now runs as written, on pairs, where it raises only if DataFusion's own join does.
    FilterOnly,
}

impl Condition {
    pub fn disjuncts(&self, key_use: KeyUse) -> &[Arc<Disjunct>] {
        &self.by_key_use[key_use as usize]
    }

    /// The same with all else as residuals, if every match satisfies just one inequality of plain values.
    pub fn with_one_plain_inequality(&self) -> Option<Self> {
        let plain = self.common.retaining(|own| self.common.keys.left[own.indexed].as_plain().is_some());
        let only = match self.disjuncts(KeyUse::Exact) {
            _ if plain.inequalities.len() != 1 => return None,
            [only] if only.inequalities.len() == 1 && only.filters == Sides::default() => Arc::clone(only),
            _ => Arc::new(Disjunct { residuals: Residual::plain(&self.conjuncts), filters: Sides::default(), ..plain }),
        };
        Some(self.with_only(only))
    }

    /// The same equalities, and just this `search` at every degree of care.
    pub fn with_only(&self, search: Arc<Disjunct>) -> Self {
        Self { by_key_use: std::array::from_fn(|_| vec![Arc::clone(&search)]), common: search, ..self.clone() }
    }

    pub fn set_equalities(&mut self, on: &[(PhysicalExprRef, PhysicalExprRef)], nulls_match: bool) {
        (self.equalities.left, self.equalities.right) = on.iter().cloned().unzip();
        self.nulls_match = nulls_match;
    }

    /// Those that it was made from.
    pub fn expressions(&self) -> impl Iterator<Item = &PhysicalExprRef> {
        let conjuncts = self.conjuncts.iter().map(|conjunct| &conjunct.expression);
        self.equalities.left.iter().chain(&self.equalities.right).chain(conjuncts)
    }

    pub fn has_equalities(&self) -> bool {
        !self.equalities.left.is_empty()
    }

    /// Whether folds can do without the pairs: no residual is left but one `<>`.
    pub fn suits_fused_aggregates(&self) -> bool {
        let suits = |own: &Arc<Disjunct>| own.residuals.is_empty() || own.not_equal_operands().is_some();
        self.disjuncts(KeyUse::Exact).iter().all(suits)
    }

    /// The same pairs, by by_key_use that suit a sweep.
    pub fn for_sweeps(&self) -> Self {
        let apart = |own: &Arc<Disjunct>| {
            own.with_flags_apart().map_or_else(|| vec![Arc::clone(own)], |two| two.map(Arc::new).to_vec())
        };
        Self { by_key_use: self.by_key_use.each_ref().map(|all| all.iter().flat_map(apart).collect()), ..self.clone() }
    }

    /// For an outer join of whose pairs only those are needed that have `flag` on `side`. `None` if it is that already.
    pub fn with_pairs_only_where(&self, side: Side, flag: &PhysicalExprRef) -> Option<Self> {
        let flagged = |own: &Arc<Disjunct>| {
            let mut flagged = Disjunct::clone(own);
            flagged.filters[side].push(Arc::clone(flag));
            flagged
        };
        let by_key_use = self.by_key_use.each_ref().map(|all| {
            let marking = all.iter().map(|own| Disjunct { only_marks: true, ..Disjunct::clone(own) });
            marking.chain(all.iter().map(flagged)).map(Arc::new).collect()
        });
        (!self.by_key_use[0].iter().any(|own| own.only_marks)).then(|| Self { by_key_use, ..self.clone() })
    }
}
