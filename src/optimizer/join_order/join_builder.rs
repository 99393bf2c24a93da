//! Builds DataFusion's nodes for a query graph and an order of joins.
//!
//! Each predicate goes into the lowest join that has its relations, and each join passes on only the columns that are
//! read above it.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::{JoinType, Result};
use datafusion::logical_expr::Operator;
use datafusion::logical_expr::utils::can_hash;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExprRef, conjunction_opt};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExecBuilder, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::projection::ProjectionExec;

use super::query_graph::{QueryGraph, Relation, Relations, Tree};
use crate::column_mapping::ColumnMapping;
use crate::expressions::{RowExpr, column_at, map_columns, operands_of};
use crate::plan::Plan;

pub struct JoinBuilder<'a> {
    pub graph: &'a QueryGraph,
    /// For each semi join, the relations of the subtree that it filters.
    pub places: &'a [Relations],
    pub mode: PartitionMode,
}

/// A plan, and the numbers that its columns have in the graph.
struct Built {
    plan: Plan,
    columns: Vec<usize>,
}

impl JoinBuilder<'_> {
    /// A plan for `tree` that computes `columns`, under the names in `schema`.
    pub fn build(&self, tree: &Tree, columns: &[PhysicalExprRef], schema: &Schema) -> Result<Plan> {
        let built = self.subtree(tree, &with_columns_of(&BTreeSet::new(), columns))?;
        let named = columns
            .iter()
            .zip(schema.fields())
            .map(|(column, field)| Ok((built.restate(column)?, field.name().clone())));
        Ok(Arc::new(ProjectionExec::try_new(named.collect::<Result<Vec<_>>>()?, Arc::clone(&built.plan))?))
    }

    /// Of its columns, only the `wanted` ones are kept.
    fn subtree(&self, tree: &Tree, wanted: &BTreeSet<usize>) -> Result<Built> {
        let semi_joins = self.graph.semi_joins.iter().zip(self.places).filter(|(_, place)| **place == tree.relations());
        let tested = semi_joins
            .clone()
            .fold(wanted.clone(), |read, (semi_join, _)| with_columns_of(&read, &semi_join.conditions));
        let mut built = match tree {
            Tree::Relation(position) => {
                let own = self.graph.predicates.iter().filter(|predicate| predicate.needs == tree.relations());
                let mut built = Built::of(&self.graph.relations[*position]);
                if let Some(predicate) = conjunction_opt(own.map(|predicate| Arc::clone(&predicate.expression))) {
                    built.plan = Arc::new(FilterExec::try_new(built.restate(&predicate)?, built.plan)?);
                }
                built
            }
            Tree::Join(inputs) => {
                let predicates = self.graph.predicates_between(inputs[0].relations(), inputs[1].relations());
                let conditions = Vec::from_iter(predicates.map(|predicate| Arc::clone(&predicate.expression)));
                let read = with_columns_of(&tested, &conditions);
                self.join(
                    [self.subtree(&inputs[0], &read)?, self.subtree(&inputs[1], &read)?],
                    JoinType::Inner,
                    &conditions,
                )?
            }
        };
        for (semi_join, _) in semi_joins {
            built = self.join(
                [built.keeping(&tested)?, Built::of(&semi_join.tested)],
                semi_join.join_type,
                &semi_join.conditions,
            )?;
        }
        built.keeping(wanted)
    }

    fn join(&self, [left, right]: [Built; 2], join_type: JoinType, conditions: &[PhysicalExprRef]) -> Result<Built> {
        let (mut on, mut others, schema) = (Vec::new(), Vec::new(), self.graph.schema());
        for condition in conditions {
            let orders = operands_of(condition, Operator::Eq).into_iter().flat_map(|[a, b]| [(a, b), (b, a)]);
            match orders.into_iter().find(|(a, b)| left.has_key(a) && right.has_key(b)) {
                Some((a, b)) if a.data_type(&schema)? == b.data_type(&schema)? && can_hash(&a.data_type(&schema)?) => {
                    on.push((left.restate(a)?, right.restate(b)?))
                }
                _ => others.push(Arc::clone(condition)),
            }
        }
        let (mapping, both) = (
            ColumnMapping::of_join(&left.plan.schema(), &right.plan.schema(), JoinType::Inner),
            [&left.columns[..], &right.columns].concat(),
        );
        let filter = conjunction_opt(others).map(|predicate| -> Result<_> {
            let RowExpr { expression, mapping } =
                RowExpr::new(&restate(&predicate, &both, &mapping.schema)?, &mapping)?;
            Ok(JoinFilter::new(expression, mapping.columns, mapping.schema))
        });
        let plan: Plan = match (on.is_empty(), filter.transpose()?) {
            (true, None) if join_type == JoinType::Inner => Arc::new(CrossJoinExec::new(left.plan, right.plan)),
            (true, filter) => Arc::new(NestedLoopJoinExec::try_new(left.plan, right.plan, filter, &join_type, None)?),
            (false, filter) => HashJoinExecBuilder::new(left.plan, right.plan, on, join_type)
                .with_filter(filter)
                .with_partition_mode(self.mode)
                .build_exec()?,
        };
        Ok(Built { plan, columns: if join_type == JoinType::Inner { both } else { left.columns } })
    }
}

impl Built {
    fn of(Relation { plan, first_column }: &Relation) -> Self {
        Self {
            plan: Arc::clone(plan),
            columns: Vec::from_iter(*first_column..first_column + plan.schema().fields().len()),
        }
    }

    /// Whether `operand` reads some of its columns, and no others.
    fn has_key(&self, operand: &PhysicalExprRef) -> bool {
        let read = collect_columns(operand);
        !read.is_empty() && read.iter().all(|column| self.columns.contains(&column.index()))
    }

    fn restate(&self, expression: &PhysicalExprRef) -> Result<PhysicalExprRef> {
        restate(expression, &self.columns, &self.plan.schema())
    }

    fn keeping(self, wanted: &BTreeSet<usize>) -> Result<Self> {
        let (positions, columns): (Vec<usize>, Vec<usize>) =
            self.columns.iter().enumerate().filter(|(_, column)| wanted.contains(column)).unzip();
        if columns == self.columns {
            return Ok(self);
        }
        let schema = self.plan.schema();
        let kept =
            positions.into_iter().map(|position| (column_at(&schema, position), schema.field(position).name().clone()));
        Ok(Self { plan: Arc::new(ProjectionExec::try_new(kept, self.plan)?), columns })
    }
}

/// Rewrites an expression of the graph over `schema`, whose columns have the given `numbers`.
fn restate(expression: &PhysicalExprRef, numbers: &[usize], schema: &Schema) -> Result<PhysicalExprRef> {
    map_columns(expression, |column| {
        column_at(schema, numbers.iter().take_while(|&&number| number != column.index()).count())
    })
}

fn with_columns_of(columns: &BTreeSet<usize>, expressions: &[PhysicalExprRef]) -> BTreeSet<usize> {
    expressions.iter().flat_map(collect_columns).map(|column| column.index()).chain(columns.iter().copied()).collect()
}
