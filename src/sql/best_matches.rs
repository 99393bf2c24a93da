//! Builds the logical plan that gives each left row its best few matches, for `ASOF JOIN` and `NEAREST`.
//!
//! The plan numbers the left rows, ranks the matches of each, and keeps the first:
//!
//! ```text
//! r ASOF JOIN s MATCH_CONDITION (r.t >= s.t) ON r.g = s.g
//!
//! Projection: r.*, s.*
//!   Filter: rank <= 1
//!     Window: row_number() PARTITION BY id ORDER BY s.t DESC AS rank
//!       Left Join: r.g = s.g, Filter: (r.t >= s.t) IS TRUE
//!         Window: row_number() AS id
//!           TableScan: r
//!         TableScan: s
//! ```
//!
//! Stock DataFusion can run this plan. The physical rule recognizes it by the [`Numbering`] tags, and makes a top-k
//! join of it, which forms no other pairs.

use std::sync::Arc;

use datafusion::common::{Column, DFSchema, JoinConstraint, JoinType, NullEquality, Result};
use datafusion::logical_expr::Between;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, LogicalPlanBuilder, SortExpr, lit};

use crate::functions::tagged_row_number::{Numbering, numbered};

pub struct BestMatches {
    /// Inner or left.
    pub join_type: JoinType,
    pub equalities: (Vec<(Expr, Expr)>, JoinConstraint),
    pub filter: Expr,
    pub order: Vec<SortExpr>,
    pub count: u64,
}

impl BestMatches {
    /// The `count` matches with the first values of `score`. A pair whose score is NULL is no match.
    pub fn by_score(join_type: JoinType, score: SortExpr, count: u64) -> Self {
        let (equalities, filter) = ((Vec::new(), JoinConstraint::On), score.expr.clone().is_not_null());
        Self { join_type, equalities, filter, order: vec![score], count }
    }

    pub fn plan(self, left: LogicalPlan, right: LogicalPlan) -> Result<LogicalPlan> {
        let Self { join_type, equalities: (on, kind), filter, order, count } = self;
        let both = left.schema().join(right.schema())?;
        let (row_id, rank) = (unused_column("row_id#0", &both), unused_column("rank#0", &both));
        let left = LogicalPlanBuilder::from(left).window([Numbering::row_id(0).alias(&row_id.name)])?.build()?;
        let nulls = NullEquality::NullEqualsNothing;
        let pairs = Join::try_new(Arc::new(left), Arc::new(right), on, Some(filter), join_type, kind, nulls, false)?;
        LogicalPlanBuilder::from(LogicalPlan::Join(pairs))
            .window([numbered(Numbering::TopK.function(), vec![Expr::Column(row_id)], order).alias(&rank.name)])?
            .filter(Expr::Column(rank).lt_eq(lit(count)))?
            .project(both.columns().into_iter().map(Expr::Column))?
            .build()
    }
}

/// A column whose name `schema` does not have.
pub fn unused_column(name: &str, schema: &DFSchema) -> Column {
    let mut name = name.to_owned();
    while schema.has_column_with_unqualified_name(&name) {
        name.push('_');
    }
    Column::new_unqualified(name)
}

/// The conjuncts of `condition`, with two for each `BETWEEN`.
pub fn comparisons_in(condition: Expr) -> Vec<Expr> {
    let split = |test| match test {
        Expr::Between(Between { expr, negated: false, low, high }) if !expr.is_volatile() => {
            vec![expr.clone().gt_eq(*low), expr.lt_eq(*high)]
        }
        other => vec![other],
    };
    split_conjunction_owned(condition).into_iter().flat_map(split).collect()
}
