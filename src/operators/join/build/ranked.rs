//! Sorts the left rows of a top-k join from worst to best, so that a probe's top k are its last matches.
//!
//! It is a multi-column sort done one column at a time, within each equality group. A later sort expression is
//! evaluated only if ties remain, and reorders only the tied rows.
//!
//! ```text
//! ORDER BY a DESC, b       rows (a, b):   (5, 1)  (7, 1)  (5, 2)
//! by a                                    [(5, 1) (5, 2)] (7, 1)      one tie
//! the tie by b                            (5, 2)  (5, 1)  (7, 1)      the best row is last
//! ```

use datafusion::common::Result;
use datafusion::physical_expr::PhysicalSortExpr;

use crate::algorithm::encode::order::OrderKeys;
use crate::algorithm::encode::types::value_type;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::Axis;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::permutation::Groups;
use crate::algorithm::sort::ranking::{Ranking, Ties};
use crate::algorithm::sort::scatter::sort_keys_of;
use crate::condition::disjunct::Disjunct;
use crate::expressions::evaluate;
use crate::operators::join::plan::top_k::TopK;
use crate::operators::join::read::keyed_batch::{KeyedBatch, keys_of_all};

/// Ranks the given `rows` of `batches`, of which there is at least one. `groups` is the number of equality groups.
///
/// If the first sort expression is also a key of the join, this returns that key's column and direction too.
pub fn rank(
    top_k: &TopK,
    disjunct: &Disjunct,
    batches: &[KeyedBatch],
    rows: Vec<Vec<u32>>,
    groups: Option<usize>,
    threads: &Threads,
) -> Result<(Ranking, Option<Axis>)> {
    let keys = keys_of_all(batches);
    let numbers = BatchKeys::groups_of(&keys);
    let groups = groups.map(|count| Groups { numbers: &numbers, count });
    let axis = join_key(&top_k.order[0], disjunct, batches);
    let (mut ranking, mut tie_breakers) = match axis {
        Some(axis) => (Ranking::new(rows, groups, &sort_keys_of(&keys, axis), threads)?, Vec::new()),
        None => {
            let mut columns = order_keys(&top_k.order[0], batches, threads)?;
            (Ranking::new(rows, groups, &columns.remove(0), threads)?, columns)
        }
    };
    if top_k.keeps_ties || top_k.order.len() > 1 || !tie_breakers.is_empty() {
        ranking.find_ties();
    }
    let mut later = top_k.order[1..].iter();
    while !ranking.ties.is_empty() {
        for keys in tie_breakers {
            ranking.break_ties(&keys, threads)?;
        }
        let Some(order) = later.next() else { break };
        tie_breakers = order_keys(order, batches, threads)?;
    }
    if !top_k.keeps_ties {
        ranking.ties = Ties::default();
    }
    Ok((ranking, axis))
}

/// For each row of the chunk, its place in the order of `top_k` among the given `rows`. The best is 0.
pub fn ranks_of_rows(
    top_k: &TopK,
    disjunct: &Disjunct,
    batches: &[KeyedBatch],
    rows: Vec<Vec<u32>>,
    threads: &Threads,
) -> Result<Vec<u32>> {
    let (Ranking { order, ties, .. }, _) = rank(top_k, disjunct, batches, rows, None, threads)?;
    let origins = order.arrange(&|batch: usize| move |row: usize| (batches[batch].first_row + row) as u32, threads)?;
    let mut ranks = vec![0; batches[batches.len() - 1].row_range().end];
    for (position, &origin) in (0..).zip(&origins) {
        ranks[origin as usize] = origins.len() as u32 - 1 - ties.first_of(position);
    }
    Ok(ranks)
}

/// The join key that can stand in for the sort expression `order`, if any.
///
/// A float key cannot, since -0.0 and +0.0 are equal in a join and distinct in a sort.
fn join_key(order: &PhysicalSortExpr, disjunct: &Disjunct, batches: &[KeyedBatch]) -> Option<Axis> {
    let column = disjunct.keys.left.iter().position(|key| key.as_plain() == Some(&order.expr))?;
    let data_type = order.expr.data_type(batches[0].batch.schema_ref()).ok()?;
    (!value_type(&data_type).is_floating()).then_some(Axis { column, descending: !order.options.descending })
}

/// Evaluates a sort expression, and encodes it as one or more key columns, most significant first.
fn order_keys(order: &PhysicalSortExpr, batches: &[KeyedBatch], threads: &Threads) -> Result<Vec<OrderKeys>> {
    let values = threads.map(batches, |keyed| evaluate(&order.expr, &keyed.batch))?;
    Ok(OrderKeys::of(&values.into_iter().collect::<Result<Vec<_>>>()?, order.options, threads)?)
}
