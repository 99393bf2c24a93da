//! The as-of join of Arrow batches, as in pandas' `merge_asof`.
//!
//! Each direction is an inequality join that keeps the top match of each left row: backward is `left >= right`, ordered
//! by the right key and row number descending. `Nearest` runs both directions and takes the closer match. A tolerance
//! is checked last, since no other match is within it if the closest is not.
//!
//! ```text
//! left key 9, right keys [5, 1, 12]
//!
//! backward   row 0, distance 4
//! forward    row 2, distance 3
//! nearest    row 2; with a tolerance of 2, no match
//! ```
//!
//! The searches yield only row numbers and keys. The right columns are gathered afterwards, in the order of the left
//! rows.

use std::num::NonZeroUsize;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt64Array};
use arrow::compute::{SortOptions, filter, filter_record_batch, is_not_null};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use datafusion::common::{JoinType, Result, plan_datafusion_err};
use datafusion::execution::{TaskContext, async_try_stream};
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::joins::utils::build_join_schema;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::prelude::SessionConfig;
use futures::TryStreamExt;

use super::arrow_join::ArrowJoin;
use super::distance::{Distance, Tolerance, Unit};
use super::input::source;
use super::join_condition::{Comparison, JoinCondition};
use super::picker::RowPicker;
use super::results::{JoinBatches, JoinIndices};
use crate::operators::batches::source::{boxed, plan_of, slices};
use crate::optimizer::outer_keys::KeyOrigin;
use crate::optimizer::top_k_join::{TopKRequest, push_down_top_k};
use crate::plan::Plan;
use crate::side::Sides;

/// Where an as-of join looks for the match of a left row.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Direction {
    /// The greatest right key at or below the left one. Of rows with that key, the last.
    #[default]
    Backward,
    /// The least right key at or above the left one. Of rows with that key, the first.
    Forward,
    /// The closer of those two, and the backward one if they are equally close.
    Nearest,
}

/// Gives each left row its one best match among the right rows, such as the latest price before a trade.
///
/// The inputs are as for [`ArrowJoin`], and need not be sorted. The result is in the order of the
/// left rows. A NULL key matches nothing. Ties go by the order of the right rows, as [`Direction`]
/// says, so they are settled the same way in every run.
///
/// ```
/// use datafusion::arrow::array::record_batch;
/// use datafusion_prefap::{AsOfJoin, Direction};
/// # use datafusion::arrow::{self, datatypes as arrow_schema};
///
/// let trades = [record_batch!(("sym", Utf8, ["a", "b", "a"]), ("t", Int64, [9, 9, 4]))?];
/// let quotes = [record_batch!(("sym", Utf8, ["a", "a", "b"]), ("at", Int64, [5, 1, 2]))?];
/// let join = AsOfJoin::new("t", "at").by("sym", "sym");
///
/// let latest = join.indices(&trades, &quotes)?.next().unwrap()?;
/// assert_eq!(Vec::from_iter(latest.right()), [Some(0), Some(2), Some(1)]);
///
/// let close = join.with_direction(Direction::Nearest).with_tolerance(4);
/// let nearest = close.indices(&trades, &quotes)?.next().unwrap()?;
/// assert_eq!(Vec::from_iter(nearest.right()), [Some(0), None, Some(0)]);
/// # Ok::<(), datafusion::error::DataFusionError>(())
/// ```
///
/// # Errors
///
/// As for [`ArrowJoin`]. A tolerance has to suit the keys, and both it and [`Direction::Nearest`]
/// need keys that have a distance: numbers of up to 38 digits, dates, times or durations.
#[derive(Debug, Clone)]
pub struct AsOfJoin {
    keys: Sides<String>,
    equalities: Vec<Sides<String>>,
    direction: Direction,
    exact_matches: bool,
    tolerance: Option<Tolerance>,
    unmatched_rows: bool,
    config: SessionConfig,
}

impl AsOfJoin {
    /// A backward left join on two key columns, with exact matches and no tolerance.
    pub fn new(left: impl Into<String>, right: impl Into<String>) -> Self {
        Self {
            keys: Sides { left: left.into(), right: right.into() },
            equalities: Vec::new(),
            direction: Direction::Backward,
            exact_matches: true,
            tolerance: None,
            unmatched_rows: true,
            config: ArrowJoin::default_config(),
        }
    }

    /// Adds two columns that have to be equal.
    #[must_use]
    pub fn by(mut self, left: impl Into<String>, right: impl Into<String>) -> Self {
        self.equalities.push(Sides { left: left.into(), right: right.into() });
        self
    }

    /// Sets where to look.
    #[must_use]
    pub fn with_direction(self, direction: Direction) -> Self {
        Self { direction, ..self }
    }

    /// Sets whether a right key may equal the left one.
    #[must_use]
    pub fn with_exact_matches(self, exact_matches: bool) -> Self {
        Self { exact_matches, ..self }
    }

    /// Sets the greatest distance of a match, which is itself allowed.
    #[must_use]
    pub fn with_tolerance(self, tolerance: impl Into<Tolerance>) -> Self {
        Self { tolerance: Some(tolerance.into()), ..self }
    }

    /// Sets whether left rows without a match are kept, as in a left join, or dropped, as in an inner one.
    #[must_use]
    pub fn with_unmatched_rows(self, unmatched_rows: bool) -> Self {
        Self { unmatched_rows, ..self }
    }

    /// Sets the most rows in a batch of the result.
    #[must_use]
    pub fn with_batch_size(self, rows: NonZeroUsize) -> Self {
        Self { config: self.config.with_batch_size(rows.get()), ..self }
    }

    /// Sets the most threads that work on this join at once.
    #[must_use]
    pub fn with_threads(self, threads: NonZeroUsize) -> Self {
        Self { config: self.config.with_target_partitions(threads.get()), ..self }
    }

    /// The joined rows: the left columns and then the right ones.
    pub fn batches(&self, left: &[RecordBatch], right: &[RecordBatch]) -> Result<JoinBatches> {
        let schemas = [source(left, "left")?.schema(), source(right, "right")?.schema()];
        let picker = RowPicker::new(right);
        let join_type = if self.unmatched_rows { JoinType::Left } else { JoinType::Inner };
        let (schema, _) = build_join_schema(&schemas[0], &schemas[1], &join_type);
        self.run(left, right, Arc::new(schema), move |left, _, matches| {
            Ok([left.columns(), &picker.pick(&matches)?].concat())
        })
    }

    /// The row numbers of the joined rows.
    pub fn indices(&self, left: &[RecordBatch], right: &[RecordBatch]) -> Result<JoinIndices> {
        let schema = Schema::new(["left", "right"].map(|side| Field::new(side, DataType::UInt64, true)).to_vec());
        let batches = self.run(left, right, Arc::new(schema), |_, rows, matches| Ok(vec![rows, Arc::new(matches)]))?;
        Ok(JoinIndices { batches, columns: [Some(0), Some(1)] })
    }

    /// Finds the matches, and emits them in left order. `columns` makes the output columns from a batch of left rows,
    /// their row numbers, and the row numbers of their matches.
    fn run(
        &self,
        left: &[RecordBatch],
        right: &[RecordBatch],
        schema: SchemaRef,
        columns: impl Fn(&RecordBatch, ArrayRef, UInt64Array) -> Result<Vec<ArrayRef>> + Send + 'static,
    ) -> Result<JoinBatches> {
        let directions: &[_] = match self.direction {
            Direction::Nearest => &[Direction::Backward, Direction::Forward],
            direction => &[direction],
        };
        let searches =
            directions.iter().map(|&direction| self.search(direction, left, right)).collect::<Result<Vec<_>>>()?;
        let limit = searches[0].unit.zip(self.tolerance).map(|(unit, tolerance)| unit.limit(tolerance)).transpose()?;
        let (join, left, output, task) =
            (self.clone(), left.to_vec(), Arc::clone(&schema), Arc::clone(&searches[0].task));
        let batches = async_try_stream(move |mut emitter| async move {
            let matches = closest(searches, left.iter().map(RecordBatch::num_rows).sum(), limit).await?;
            let mut first = 0;
            for mut batch in left.into_iter().flat_map(|batch| slices(batch, join.config.batch_size())) {
                let rows = first..first + batch.num_rows();
                first = rows.end;
                let mut matches = matches.slice(rows.start, rows.len());
                let mut rows: ArrayRef = Arc::new(UInt64Array::from_iter_values(rows.map(|row| row as u64)));
                if !join.unmatched_rows {
                    let kept = is_not_null(&matches)?;
                    (batch, rows) = (filter_record_batch(&batch, &kept)?, filter(&rows, &kept)?);
                    matches = filter(&matches, &kept)?.as_primitive().clone();
                }
                if !rows.is_empty() {
                    emitter.emit(RecordBatch::try_new(Arc::clone(&output), columns(&batch, rows, matches)?)?).await;
                }
            }
            Ok(())
        });
        Ok(JoinBatches::new(plan_of(boxed(schema, batches))?, task))
    }

    /// Plans the top-1 join for one direction.
    fn search(&self, direction: Direction, left: &[RecordBatch], right: &[RecordBatch]) -> Result<Search> {
        let comparison = match (direction, self.exact_matches) {
            (Direction::Forward, true) => Comparison::LtEq,
            (Direction::Forward, false) => Comparison::Lt,
            (_, true) => Comparison::GtEq,
            (_, false) => Comparison::Gt,
        };
        let condition = JoinCondition::new(&self.keys.left, comparison, &self.keys.right);
        let condition =
            self.equalities.iter().fold(condition, |all, pair| all.and(&pair.left, Comparison::Eq, &pair.right));
        let join = ArrowJoin { condition, join_type: JoinType::Inner, config: self.config.clone() };
        let (pairs, numbers) = join.numbered_join(left, right, JoinType::Inner)?;
        let (schema, inputs) = (pairs.schema(), Sides::from_fn(|side| pairs.children()[side as usize].schema()));
        let keys = join.condition.first_operands(&inputs.left, &inputs.right)?;

        let options = SortOptions { descending: direction == Direction::Backward, nulls_first: false };
        let order = [&keys.right, &numbers[1]].map(|key| PhysicalSortExpr::new(Arc::clone(key), options)).into();
        let request = TopKRequest::new(vec![Arc::clone(&numbers[0])], KeyOrigin::Unique, order, 1);
        let top_k = push_down_top_k(&pairs, &request, self.config.options())?.filter(|top_k| top_k.is_exact);
        let key_type = keys.left.data_type(&schema)?;
        let top_k = top_k.ok_or_else(|| plan_datafusion_err!("an as-of join cannot be by columns of these types"))?;
        let unit = (self.direction == Direction::Nearest || self.tolerance.is_some()).then(|| Unit::of(&key_type));
        let columns = numbers.into_iter().chain([keys.left, keys.right].into_iter().filter(|_| unit.is_some()));
        let columns = columns.enumerate().map(|(position, column)| (column, position.to_string()));
        let (plan, task) = join.optimize(Arc::new(ProjectionExec::try_new(columns, top_k.plan)?))?;
        Ok(Search { plan, task, unit: unit.transpose()? })
    }
}

/// The plan that finds each left row's closest match in one direction.
struct Search {
    /// Its columns are the left and the right row number, and with a `unit`, the two keys.
    plan: Plan,
    task: Arc<TaskContext>,
    /// Set if distances are needed: for `Nearest`, or for a tolerance.
    unit: Option<Unit>,
}

/// Runs the searches, and returns the right row number for each of the left `rows`; NULL if none is within `limit`.
///
/// An earlier search wins where two are equally close.
async fn closest(searches: Vec<Search>, rows: usize, limit: Option<Distance>) -> Result<UInt64Array> {
    let (mut matches, mut is_matched) = (vec![0; rows], vec![false; rows]);
    let mut nearest = vec![Distance::MAX; if searches.len() > 1 { rows } else { 0 }];
    for Search { plan, task, unit } in searches {
        let mut batches = execute_stream(plan, task)?;
        while let Some(batch) = batches.try_next().await? {
            let [left, right] = [0, 1].map(|side| batch.column(side).as_primitive::<UInt64Type>().values());
            let distances = unit.map(|unit| unit.distances(batch.column(2), batch.column(3))).transpose()?;
            for (pair, (&row, &other)) in left.iter().zip(right).enumerate() {
                let (row, distance) = (row as usize, distances.as_ref().map_or(0, |distances| distances[pair]));
                if limit.is_none_or(|limit| distance <= limit) && (!is_matched[row] || distance < nearest[row]) {
                    (matches[row], is_matched[row]) = (other, true);
                    nearest.get_mut(row).into_iter().for_each(|nearest| *nearest = distance);
                }
            }
        }
    }
    Ok(UInt64Array::new(matches.into(), Some(is_matched.into())))
}
