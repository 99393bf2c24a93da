//! Drops the equivalences that DataFusion keeps for the columns that an outer join pads with NULLs.
//!
//! In `r LEFT JOIN (SELECT 1 AS flag, … FROM s)`, DataFusion takes `flag` for constant even above the join, where it
//! is 1 or NULL, and drops an `ORDER BY flag`.
//!
//! Upstream: none found.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_expr::equivalence::EquivalenceGroup;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::PlanProperties;

use crate::column_mapping::ColumnMapping;
use crate::side::Side;

/// The `properties` of a join with the columns `output`, with only the equivalences that read no padded column.
pub fn without_padded_constants(
    properties: Arc<PlanProperties>,
    output: &ColumnMapping,
    join_type: JoinType,
) -> Arc<PlanProperties> {
    let known = &properties.eq_properties;
    let is_padded = |column: &Column| {
        Side::of(output.columns[column.index()].side).is_some_and(|side| side.is_optional_in(join_type))
    };
    let classes = known
        .eq_group()
        .iter()
        .filter(|class| !class.iter().any(|member| collect_columns(member).iter().any(is_padded)));
    let mut kept = EquivalenceProperties::new(Arc::clone(known.schema()));
    // If this fails, the plan merely knows less.
    let _ = kept.add_equivalence_group(EquivalenceGroup::new(classes.cloned()));
    Arc::new(Arc::unwrap_or_clone(properties).with_eq_properties(kept))
}
