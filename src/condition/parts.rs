//! A join condition, taken apart into what the algorithm decides and what remains.

use std::sync::Arc;

use datafusion::physical_expr::PhysicalExprRef;

use super::alternative::{Alternative, Residual};
use crate::expressions::RowExpr;
use crate::side::{Side, Sides};

#[derive(Debug, Clone, Default)]
pub struct Condition {
    pub equalities: Sides<Vec<PhysicalExprRef>>,
    /// Whether NULL equals NULL in the equalities.
    pub nulls_match: bool,
    /// The searches that together find each match, and emit no pair twice, for each degree of `Care`.
    pub searches: [Vec<Arc<Alternative>>; 3],
    /// The keys that every match satisfies.
    pub common: Arc<Alternative>,
    /// Every conjunct of the join filter, in the order written.
    pub conjuncts: Vec<RowExpr>,
}

/// How far the keys are relied on. A join starts out trusting, and takes more care when its rows call for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Care {
    Trusting,
    /// Some row is wild, so all that the keys decide only for tame rows is checked.
    Checking,
    /// A key has raised an error. It runs on every row, also on those that another conjunct would have kept
    /// from it. So the filter now runs as written, on pairs, where it raises only if DataFusion's own join does.
    Cautious,
}

impl Condition {
    pub fn alternatives(&self, care: Care) -> &[Arc<Alternative>] {
        &self.searches[care as usize]
    }

    /// The same with all else as residuals, if every match satisfies just one inequality of plain values.
    pub fn with_one_plain_inequality(&self) -> Option<Self> {
        let plain = self.common.retaining(|own| self.common.keys.left[own.indexed].as_plain().is_some());
        let only = match self.alternatives(Care::Trusting) {
            _ if plain.inequalities.len() != 1 => return None,
            [only] if only.inequalities.len() == 1 && only.filters == Sides::default() => Arc::clone(only),
            _ => Arc::new(Alternative {
                residuals: Residual::plain(&self.conjuncts),
                filters: Sides::default(),
                ..plain
            }),
        };
        Some(self.with_only(only))
    }

    /// The same equalities, and just this `search` at every degree of care.
    pub fn with_only(&self, search: Arc<Alternative>) -> Self {
        Self { searches: std::array::from_fn(|_| vec![Arc::clone(&search)]), common: search, ..self.clone() }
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
    pub fn suits_folds(&self) -> bool {
        let suits = |own: &Arc<Alternative>| own.residuals.is_empty() || own.tags().is_some();
        self.alternatives(Care::Trusting).iter().all(suits)
    }

    /// The same pairs, by searches that suit a sweep.
    pub fn for_sweeps(&self) -> Self {
        let apart = |own: &Arc<Alternative>| {
            own.with_flags_apart().map_or_else(|| vec![Arc::clone(own)], |two| two.map(Arc::new).to_vec())
        };
        Self { searches: self.searches.each_ref().map(|all| all.iter().flat_map(apart).collect()), ..self.clone() }
    }

    /// For an outer join of whose pairs only those are needed that have `flag` on `side`. `None` if it is that already.
    pub fn with_pairs_only_where(&self, side: Side, flag: &PhysicalExprRef) -> Option<Self> {
        let flagged = |own: &Arc<Alternative>| {
            let mut flagged = Alternative::clone(own);
            flagged.filters[side].push(Arc::clone(flag));
            flagged
        };
        let searches = self.searches.each_ref().map(|all| {
            let marking = all.iter().map(|own| Alternative { only_marks: true, ..Alternative::clone(own) });
            marking.chain(all.iter().map(flagged)).map(Arc::new).collect()
        });
        (!self.searches[0].iter().any(|own| own.only_marks)).then(|| Self { searches, ..self.clone() })
    }
}
