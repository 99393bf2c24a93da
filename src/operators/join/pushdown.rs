//! The join's part in DataFusion's filter pushdown.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_plan::filter_pushdown::{ChildFilterDescription, FilterDescription, FilterPushdownPhase};
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};

use super::PrefapJoinExec;
use super::bounds::{Bound, Term};
use crate::output::leftovers::Leftovers;
use crate::output::side::Side;

/// The bounds that scans on the right side may prune with.
#[derive(Debug, Clone)]
pub struct ScanBounds {
    pub ranges: Bound,
    /// On the equality keys; a hash join fills it in if one runs instead.
    pub keys: Bound,
}

impl PrefapJoinExec {
    /// Whether a right row that matches nothing may be dropped before the join sees it.
    pub(crate) fn may_bound_right(&self) -> bool {
        !Leftovers::keep_unmatched(self.join_type(), Side::Right)
    }

    /// Takes on `key_filter` if scans already listen to one.
    pub(crate) fn new_scan_bounds(&self, key_filter: Option<&Arc<DynamicFilterPhysicalExpr>>) -> ScanBounds {
        let schemas = self.input_schemas();
        // File statistics leave out NaN, which matches as the lowest or the highest value.
        let without_floats =
            |terms: Vec<Term>| terms.into_iter().filter(|term| !term.data_type.is_floating()).collect();
        let ranges: Vec<Term> = without_floats(Term::of_inequalities(&self.condition, &schemas));
        let keys = without_floats(Term::of_equalities(&self.condition, &schemas));
        let operands = ranges.iter().map(|term| Arc::clone(&term.right)).collect();
        ScanBounds {
            ranges: Bound::new(ranges, operands),
            keys: match key_filter {
                Some(filter) => Bound::with_filter(keys, Arc::clone(filter)),
                None => Bound::new(keys, self.condition.equalities.right.clone()),
            },
        }
    }

    /// The bounds whose filter a node on the right side has taken up.
    pub(super) fn heeded_bounds(&self) -> Result<Vec<Bound>> {
        let mut heeded = self.chain_bounds.clone();
        for bound in self.scan_bounds.iter().flat_map(|bounds| [&bounds.ranges, &bounds.keys]) {
            let is_bound = |node: &PhysicalExprRef| Ok(node.expression_id() == bound.filter.expression_id());
            let stop_at_bound = |found: bool| if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue };
            let mut visit = |root: &PhysicalExprRef| root.exists(is_bound).map(stop_at_bound);
            if self.input(Side::Right).apply(|plan| plan.apply_expressions(&mut visit))? == TreeNodeRecursion::Stop {
                heeded.push(bound.clone());
            }
        }
        Ok(heeded)
    }

    pub(super) fn route_filters(
        &self,
        phase: FilterPushdownPhase,
        parent_filters: &[PhysicalExprRef],
        config: &ConfigOptions,
    ) -> Result<FilterDescription> {
        let route = |side: Side| {
            let (input, schema) = (self.input(side), self.input(side).schema());
            let passes = self.is_plain() && !side.is_optional_in(self.join_type());
            let columns = self.shape.columns.iter().enumerate().filter(|(_, column)| {
                passes && Side::of(column.side) == Some(side) && is_unique(&schema, schema.field(column.index).name())
            });
            let allowed = columns.map(|(position, _)| position).collect();
            match passes {
                true => ChildFilterDescription::from_child_with_allowed_indices(parent_filters, allowed, input),
                false => Ok(ChildFilterDescription::all_unsupported(parent_filters)),
            }
        };
        let mut right = route(Side::Right)?;
        if phase == FilterPushdownPhase::Post
            && config.optimizer.enable_join_dynamic_filter_pushdown
            && !has_namesakes(self.right())?
        {
            let bounds = self.scan_bounds.iter().flat_map(|bounds| [&bounds.ranges, &bounds.keys]);
            let filters = bounds.map(Bound::expression).filter(|filter| !filter.children().is_empty());
            right = right.with_self_filters(filters.collect());
        }
        Ok(FilterDescription::new().with_child(route(Side::Left)?).with_child(right))
    }
}

/// DataFusion follows a filter's columns by name, and would take the wrong one of two namesakes.
fn has_namesakes(plan: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    plan.exists(|node| {
        let schema = node.schema();
        let mut names = HashSet::new();
        Ok(!schema.fields().iter().all(|field| names.insert(field.name())))
    })
}

fn is_unique(schema: &Schema, name: &str) -> bool {
    schema.fields().iter().filter(|field| field.name() == name).count() <= 1
}
