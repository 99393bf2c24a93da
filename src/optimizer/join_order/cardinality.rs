//! Estimates the rows of a join from the form of its predicates, since most sources have no statistics but their size.
//!
//! | The predicates have | Rows |
//! |---|---|
//! | a range: two opposite inequalities, a distance, a prefix | as many as the larger input |
//! | equalities | all pairs, divided by the number of distinct keys |
//! | inequalities in one direction, or nothing to search by | all pairs |

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::{ScalarValue, Statistics};
use datafusion::functions::string::starts_with;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, LikeExpr};
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};

use super::query_graph::{QueryGraph, Relations, is_subset};
use crate::condition::atoms::as_comparison;
use crate::expressions::{is_inequality, nodes_of};
use crate::operators::batches::source::statistics_of;

/// The size of a relation without statistics.
const UNKNOWN_ROWS: f64 = 1e6;
/// Its size if its predicates all read two other relations, as those of a list of parameters do.
const PARAMETER_ROWS: f64 = 16.0;
/// Without statistics, keys are taken to have ten distinct values, or as many more as keep a group this small.
const MAX_GROUP_ROWS: f64 = 1000.0;

/// What the predicates between two sets of relations offer to a join.
#[derive(Default)]
pub struct Connection<'a> {
    pub equalities: Vec<[&'a PhysicalExprRef; 2]>,
    pub has_inequality: bool,
    pub has_range: bool,
}

impl<'a> Connection<'a> {
    pub fn between(graph: &'a QueryGraph, a: Relations, b: Relations) -> Self {
        let (mut connection, mut directions) = (Self::default(), Vec::new());
        let reads_both = |part: &PhysicalExprRef| [a, b].iter().all(|side| graph.read_by(part) & side != 0);
        for predicate in graph
            .predicates_between(a, b)
            .map(|predicate| &predicate.expression)
            .filter(|predicate| reads_both(predicate))
        {
            let is_searchable = is_searchable(predicate);
            connection.has_inequality |= is_searchable;
            match as_comparison(predicate) {
                Some((first, operator, second)) if !reads_both(first) && !reads_both(second) => match operator {
                    Operator::Eq => connection.equalities.push([first, second]),
                    _ => {
                        let is_less = matches!(operator, Operator::Lt | Operator::LtEq);
                        directions.push(Some(is_less == is_subset(graph.read_by(first), a)));
                    }
                },
                // A difference has one limit, though its direction is not worked out here.
                Some((_, operator, _))
                    if is_inequality(operator)
                        && !nodes_of(predicate).any(|part| part.is::<ScalarFunctionExpr>() && reads_both(part)) =>
                {
                    directions.push(None)
                }
                _ => connection.has_range |= is_searchable,
            }
        }
        connection.has_range |= directions.windows(2).any(|pair| pair[0] != pair[1] || pair[0].is_none());
        connection
    }
}

/// Whether `predicate` has an inequality, or a test that stands for a range.
pub fn is_searchable(predicate: &PhysicalExprRef) -> bool {
    nodes_of(predicate).any(|part| match part.downcast_ref::<BinaryExpr>().map(BinaryExpr::op) {
        Some(&operator) => {
            is_inequality(operator) || matches!(operator, Operator::BitwiseAnd | Operator::BitwiseShiftRight)
        }
        None => {
            part.is::<LikeExpr>()
                || part.downcast_ref::<ScalarFunctionExpr>().is_some_and(|call| *call.fun() == *starts_with())
        }
    })
}

pub struct Estimator<'a> {
    graph: &'a QueryGraph,
    statistics: Vec<Arc<Statistics>>,
}

impl<'a> Estimator<'a> {
    pub fn new(graph: &'a QueryGraph) -> Self {
        let unknown = || Arc::new(Statistics::new_unknown(&Schema::empty()));
        let statistics = graph.relations.iter().map(|relation| statistics_of(&relation.plan).unwrap_or_else(unknown));
        Self { graph, statistics: statistics.collect() }
    }

    pub fn rows_of(&self, relation: usize) -> f64 {
        let mut partners = self.graph.predicates.iter().filter(|predicate| predicate.needs >> relation & 1 == 1);
        match self.statistics[relation].num_rows.get_value() {
            Some(&rows) => rows.max(1) as f64,
            None if partners.all(|predicate| predicate.needs.count_ones() > 2) => PARAMETER_ROWS,
            None => UNKNOWN_ROWS,
        }
    }

    /// The rows of a join of inputs with these many `rows`.
    pub fn joined_rows(&self, connection: &Connection, [a, b]: [f64; 2]) -> f64 {
        let distinct = |keys: &[&PhysicalExprRef; 2]| match keys.map(|key| self.distinct_values(key)) {
            [Some(first), Some(second)] => first.max(second),
            _ => (a.min(b) / MAX_GROUP_ROWS).max(10.0),
        };
        let groups: f64 = connection.equalities.iter().map(distinct).product();
        a * b / if connection.has_range { a.min(b) } else { groups.min(a.min(b)) }
    }

    /// At most how many values a column has, by its statistics.
    fn distinct_values(&self, key: &PhysicalExprRef) -> Option<f64> {
        let (column, relation) = (key.downcast_ref::<Column>()?, self.graph.read_by(key).trailing_zeros() as usize);
        let statistics = self.statistics[relation]
            .column_statistics
            .get(column.index() - self.graph.relations[relation].first_column)?;
        let width = || {
            let min = statistics.min_value.get_value().filter(|min| min.data_type().is_integer())?;
            Some(ScalarValue::distance(statistics.max_value.get_value()?, min)?.saturating_add(1))
        };
        Some((statistics.distinct_count.get_value().copied().or_else(width)? as f64).clamp(1.0, self.rows_of(relation)))
    }
}
