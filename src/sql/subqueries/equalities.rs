//! Finds the inputs over which an aggregate, a window or a limit can run once, before the join.
//!
//! If only equalities tie an input to the outer row, each outer row sees one group of its rows. Grouping by the
//! inner side of the equalities then stands in for the outer rows, and no pairs are formed:
//!
//! ```text
//! Limit: 1                                  Filter: s.g = outer_ref(r.g) AND rank <= 1
//!   Sort: s.t                        ──►      Window: row_number() PARTITION BY s.g ORDER BY s.t AS rank
//!     Filter: s.g = outer_ref(r.g)              TableScan: s
//!       TableScan: s
//! ```
//!
//! For aggregates this is the classic rewrite to a `GROUP BY` and a join, which DataFusion's own rules also use.

use std::collections::HashSet;

use arrow::datatypes::DataType;
use datafusion::common::{Column, Result};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};

use super::decorrelator::Decorrelator;
use super::failures::{has_cardinality_check, may_fail};
use super::query::{Query, Source};
use crate::algorithm::encode::types::value_type;

/// How the operator is going to group its rows, which decides what may serve as a key.
#[derive(Debug, Clone, Copy)]
pub enum Grouping<'a> {
    /// In a `GROUP BY` with these keys. Any condition that reads only keys can wait until after it.
    Aggregate(&'a [Expr]),
    /// In a `PARTITION BY`, which tells -0.0 from 0.0 although `=` does not.
    Window,
}

/// An operator's input as one uncorrelated table. The query that it was taken from retains just the correlated
/// conditions, which are left for the join.
pub struct Uncorrelated {
    pub table: LogicalPlan,
    /// The inner side of each equality, by which the operator has to group or partition.
    pub keys: Vec<Expr>,
}

impl Decorrelator {
    /// Takes the sources and the uncorrelated conditions out of `input`, if an operator that evaluates `expressions`
    /// can run over them without the outer row. `None` if it has to run for each outer row.
    pub fn take_uncorrelated<'a>(
        &mut self,
        input: &mut Query,
        expressions: impl IntoIterator<Item = &'a Expr>,
        grouping: Grouping,
    ) -> Result<Option<Uncorrelated>> {
        self.join_inner_sources(input)?;
        let inner: HashSet<Column> = input.sources.iter().flat_map(Source::outputs).collect();
        let reads_only_inner = |value: &Expr| value.column_refs().into_iter().all(|column| inner.contains(column));
        let reads_outer =
            |source: &Source| source.as_dependent().is_some_and(|dependent| !dependent.reads.is_subset(&inner));
        let expressions = Vec::from_iter(expressions);
        if !expressions.iter().copied().all(reads_only_inner) || input.sources.iter().any(reads_outer) {
            return Ok(None);
        }
        let mut keys = Vec::new();
        for test in input.conditions.iter().filter(|test| !reads_only_inner(test)) {
            let read: Vec<_> = test.column_refs().into_iter().filter(|&column| inner.contains(column)).collect();
            let is_grouped = |column: &&Column| match grouping {
                Grouping::Aggregate(groups) => groups.iter().any(|key| key.try_as_col() == Some(column)),
                Grouping::Window => false,
            };
            // Grouping by the keys of several tables would need their cross product.
            if test.is_volatile() || (!read.is_empty() && input.sources.len() > 1) {
                return Ok(None);
            }
            match self.inner_key(test, &inner, grouping)? {
                Some(key) if keys.contains(key) => {}
                Some(key) => keys.push(key.clone()),
                None if read.iter().all(is_grouped) => {}
                None => return Ok(None),
            }
        }
        // The operator would also run on groups that no outer row asks for, and could fail there. DataFusion accepts
        // that where the keys are plain columns, so then only a scalar subquery's cardinality check rules it out.
        let correlations = input.conditions.iter().filter(|test| !reads_only_inner(test)).count();
        let has_plain_keys = keys.iter().filter(|key| is_column(key)).count() == correlations;
        let is_risky =
            |value: &&Expr| if has_plain_keys { has_cardinality_check(value) } else { may_fail(value, self) };
        if correlations > 0 && expressions.iter().any(is_risky) {
            return Ok(None);
        }
        let conditions = input.conditions.extract_if(.., |test| reads_only_inner(test)).collect();
        let mut uncorrelated = Query { sources: std::mem::take(&mut input.sources), conditions, ..Query::default() };
        Ok(Some(Uncorrelated { table: self.build(&mut uncorrelated)?, keys }))
    }

    /// The inner side of `test`, if that is an equality with a value of the outer row, and grouping by that side puts
    /// exactly the equal values together.
    fn inner_key<'a>(&self, test: &'a Expr, inner: &HashSet<Column>, grouping: Grouping) -> Result<Option<&'a Expr>> {
        let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq | Operator::IsNotDistinctFrom, right }) = test else {
            return Ok(None);
        };
        let reads_only = |value: &Expr, is_inner| {
            value.any_column_refs() && value.column_refs().into_iter().all(|column| inner.contains(column) == is_inner)
        };
        let mut sides = [(left, right), (right, left)].into_iter();
        let Some((key, other)) = sides.find(|(key, other)| reads_only(key, true) && reads_only(other, false)) else {
            return Ok(None);
        };
        // Before type coercion the sides may differ, and then two groups can equal one value:
        // '1' and '01' both equal 1.
        let key_type = key.get_type(self)?;
        let groups_like_equality = match (&key_type, grouping) {
            (DataType::Float32 | DataType::Float64, Grouping::Aggregate(_)) => true,
            (data_type, _) => !value_type(data_type).is_floating() && !data_type.is_nested(),
        };
        Ok((groups_like_equality && key_type == other.get_type(self)?).then_some(key))
    }
}

fn is_column(key: &Expr) -> bool {
    match key {
        Expr::Cast(cast) => cast.expr.try_as_col().is_some(),
        other => other.try_as_col().is_some(),
    }
}
