//! A join condition, taken apart into what the algorithm decides and what remains.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;

use super::harmless::is_harmless;
use crate::algorithm::keys::inequality::Inequality;
use crate::expressions::RowExpr;
use crate::side::{Side, Sides};

#[derive(Debug, Clone, Default)]
pub struct Condition {
    pub equalities: Sides<Vec<PhysicalExprRef>>,
    /// Whether NULL equals NULL in the equalities.
    pub nulls_match: bool,
    /// The distinct operands of the inequalities, over the schema of each input.
    pub keys: Sides<Vec<PhysicalExprRef>>,
    /// With the left side as the indexed one.
    pub inequalities: Vec<Inequality>,
    pub residuals: Vec<RowExpr>,
    /// Every conjunct of the join filter, in the order written.
    pub conjuncts: Vec<RowExpr>,
}

impl Condition {
    /// Adds `left <operator> right`, where `operator` is one of `<`, `<=`, `>` and `>=`.
    pub fn add_inequality(&mut self, left: PhysicalExprRef, operator: Operator, right: PhysicalExprRef) {
        let mut column = |side: Side, key: PhysicalExprRef| {
            let keys = &mut self.keys[side];
            let position = keys.iter().position(|known| known == &key);
            position.unwrap_or_else(|| {
                keys.push(key);
                keys.len() - 1
            })
        };
        let inequality = Inequality {
            indexed: column(Side::Left, left),
            probing: column(Side::Right, right),
            descending: matches!(operator, Operator::Gt | Operator::GtEq),
            strict: matches!(operator, Operator::Lt | Operator::Gt),
        };
        self.inequalities.push(inequality);
    }

    pub fn set_equalities(&mut self, on: &[(PhysicalExprRef, PhysicalExprRef)], nulls_match: bool) {
        (self.equalities.left, self.equalities.right) = on.iter().cloned().unzip();
        self.nulls_match = nulls_match;
    }

    /// Each inequality as left operand, operator and right operand.
    pub fn comparisons(&self) -> impl Iterator<Item = (&PhysicalExprRef, Operator, &PhysicalExprRef)> {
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

    pub fn has_equalities(&self) -> bool {
        !self.equalities.left.is_empty()
    }

    /// The same condition without the keys that can raise an error.
    ///
    /// A key is computed for every row, also for those that another conjunct would have
    /// kept from it. After an error the filter is therefore evaluated as written, on
    /// pairs, where it raises only if DataFusion's own join does.
    pub fn without_fallible_keys(&self, schemas: &Sides<SchemaRef>) -> Self {
        let mut cautious = Self {
            keys: Sides::default(),
            inequalities: Vec::new(),
            residuals: self.conjuncts.clone(),
            ..self.clone()
        };
        for (left, operator, right) in self.comparisons() {
            if is_harmless(left, &schemas.left) && is_harmless(right, &schemas.right) {
                cautious.add_inequality(Arc::clone(left), operator, Arc::clone(right));
            }
        }
        cautious
    }
}
