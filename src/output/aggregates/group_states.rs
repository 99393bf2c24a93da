//! The accumulators of one aggregate function, for some groups of outer rows.
//!
//! They are the function's own, so any aggregate works, with its types, checks and errors. Groups are numbered from 0,
//! so nothing is hashed. Pairs come in *segments*, which are consecutive rows of one group:
//!
//! ```text
//! arguments   4 1 7 | 2 2 | 9
//! segments    group 0, 3 rows | group 2, 2 rows | group 0, 1 row
//! ```
//!
//! Each segment is a slice for its group's `Accumulator`. Where segments are short, a `GroupsAccumulator` takes them
//! all at once.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{SortColumn, cast, concat, filter, filter_record_batch, lexsort_to_indices, take};
use arrow::datatypes::{DataType, Field, Float64Type, Schema, UInt32Type};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::logical_expr::{Accumulator, EmitTo, GroupsAccumulator};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;

use super::contribution::Content;
use super::covariance::{Bivariate, comoments_array, comoments_of, point};
use crate::algorithm::aggregate::comoments::CoMoments;
use crate::algorithm::aggregate::segment_tree::Monoid;
use crate::column_mapping::ColumnMapping;
use crate::expressions::{evaluate_all, where_true};

/// An aggregate function, and its inputs over a joined row.
#[derive(Debug)]
pub struct AggregateCall {
    pub function: Arc<AggregateFunctionExpr>,
    /// The columns that `inputs` and `filter` read.
    pub mapping: ColumnMapping,
    /// The arguments, and then the `ORDER BY` expressions.
    pub inputs: Vec<PhysicalExprRef>,
    pub filter: Option<PhysicalExprRef>,
    /// Whether the function must see each value of a group only once. DataFusion's `SingleDistinctToGroupBy` leaves
    /// that to the plan, also for functions that have no `DISTINCT` of their own.
    pub deduplicates: bool,
}

impl AggregateCall {
    fn input_types(&self) -> Result<Vec<DataType>> {
        self.inputs.iter().map(|input| input.data_type(&self.mapping.schema)).collect()
    }
}

/// Consecutive rows of one group.
#[derive(Debug, Clone, Copy)]
pub struct Segment {
    pub group: u32,
    pub rows: u32,
}

enum Accumulators {
    Vectorized(Box<dyn GroupsAccumulator>),
    OneEach(Vec<Box<dyn Accumulator>>),
    Bivariate(Bivariate, Vec<CoMoments>),
}

pub struct GroupStates {
    call: Arc<AggregateCall>,
    groups: usize,
    accumulators: Accumulators,
    /// The pairs of a group and a value so far, if the call deduplicates.
    seen: Option<Box<dyn GroupValues>>,
    /// For a function with an `ORDER BY`, its inputs and a last column of groups, until all are there to be sorted.
    unsorted: Vec<Vec<ArrayRef>>,
}

impl GroupStates {
    pub fn new(call: &Arc<AggregateCall>, groups: usize, has_long_segments: bool) -> Result<Self> {
        let (function, types) = (&call.function, call.input_types()?);
        // A function's two accumulators may differ on infinities, and DataFusion would use the vectorized one.
        let prefers_slices =
            has_long_segments && types.iter().all(|data_type| data_type.is_primitive() && !data_type.is_floating());
        let accumulators = match Bivariate::of(function.fun()) {
            Some(bivariate) => Accumulators::Bivariate(bivariate, vec![CoMoments::IDENTITY; groups]),
            None if groups > 0 && function.groups_accumulator_supported() && !prefers_slices => {
                // It assumes that each group gets a value, until it has seen a row that is filtered out.
                let mut accumulator = function.create_groups_accumulator()?;
                let nulls = Vec::from_iter(types.iter().map(|data_type| new_null_array(data_type, 1)));
                accumulator.update_batch(&nulls, &[0], Some(&BooleanArray::from(vec![false])), groups)?;
                Accumulators::Vectorized(accumulator)
            }
            None => Accumulators::OneEach((0..groups).map(|_| function.create_accumulator()).collect::<Result<_>>()?),
        };
        let fields = types.into_iter().chain([DataType::UInt32]).map(|data_type| Field::new("", data_type, true));
        let seen = call
            .deduplicates
            .then(|| new_group_values(Arc::new(Schema::new(Vec::from_iter(fields))), &GroupOrdering::None));
        Ok(Self { call: Arc::clone(call), groups, accumulators, seen: seen.transpose()?, unsorted: Vec::new() })
    }

    /// Adds joined rows, which have the columns of the call's mapping.
    pub fn add_pairs(&mut self, mut pairs: RecordBatch, mut segments: Vec<Segment>) -> Result<()> {
        if let Some(predicate) = &self.call.filter {
            let passing = where_true(predicate, &pairs)?;
            segments = kept_segments(&segments, &passing);
            pairs = filter_record_batch(&pairs, &BooleanArray::new(passing, None))?;
        }
        if pairs.num_rows() == 0 {
            return Ok(());
        }
        let mut inputs = evaluate_all(&self.call.inputs, &pairs)?;
        let with_groups = |inputs: &[ArrayRef]| {
            let groups = UInt32Array::from_iter_values(groups_of(&segments).into_iter().map(|group| group as u32));
            [inputs, &[Arc::new(groups) as ArrayRef]].concat()
        };
        if let Some(seen) = &mut self.seen {
            let (first_new, mut ids) = (seen.len(), Vec::new());
            seen.intern(&with_groups(&inputs), &mut ids)?;
            // New ids need not come in order, so each is struck off as it is met.
            let mut is_unmet = vec![true; seen.len() - first_new];
            let is_first =
                |&id: &usize| id.checked_sub(first_new).is_some_and(|new| std::mem::take(&mut is_unmet[new]));
            let firsts = BooleanArray::from_iter(ids.iter().map(is_first));
            inputs = inputs.iter().map(|input| filter(input, &firsts)).collect::<Result<_, _>>()?;
            segments = kept_segments(&segments, firsts.values());
        } else if !self.call.function.order_bys().is_empty() {
            self.unsorted.push(with_groups(&inputs));
            return Ok(());
        }
        self.update(&inputs, &segments)
    }

    /// Adds one row of `content` to each of `groups`.
    pub fn add(&mut self, content: &Content, groups: &[usize]) -> Result<()> {
        let (Content::Values(columns) | Content::States(columns)) = content;
        self.prepare_for_nan(columns)?;
        match (content, &mut self.accumulators) {
            _ if groups.is_empty() => Ok(()),
            (Content::Values(values), _) => self
                .update(values, &Vec::from_iter(groups.iter().map(|&group| Segment { group: group as u32, rows: 1 }))),
            (Content::States(states), Accumulators::Vectorized(accumulator)) => {
                accumulator.merge_batch(states, groups, self.groups)
            }
            (Content::States(states), Accumulators::OneEach(accumulators)) => {
                let mut rows = groups.iter().enumerate();
                rows.try_for_each(|(row, &group)| accumulators[group].merge_batch(&slices(states, row, 1)))
            }
            (Content::States(states), Accumulators::Bivariate(_, all)) => {
                groups
                    .iter()
                    .zip(comoments_of(&states[0]))
                    .for_each(|(&group, moments)| all[group] = all[group].combine(moments));
                Ok(())
            }
        }
    }

    fn update(&mut self, inputs: &[ArrayRef], segments: &[Segment]) -> Result<()> {
        self.prepare_for_nan(inputs)?;
        match &mut self.accumulators {
            Accumulators::Vectorized(accumulator) => {
                accumulator.update_batch(inputs, &groups_of(segments), None, self.groups)?
            }
            Accumulators::OneEach(accumulators) => {
                let mut first = 0;
                for &Segment { group, rows } in segments {
                    accumulators[group as usize].update_batch(&slices(inputs, first, rows as usize))?;
                    first += rows as usize;
                }
            }
            Accumulators::Bivariate(_, all) => {
                let columns = [0, 1].map(|argument| inputs[argument].as_primitive::<Float64Type>().clone());
                for (row, group) in groups_of(segments).into_iter().enumerate() {
                    all[group] = all[group].combine(point(&columns, row));
                }
            }
        }
        Ok(())
    }

    /// Changes to an accumulator for each group, if a `min` or `max` is about to get a NaN.
    ///
    /// The `GroupsAccumulator` of those replaces a NaN with the next value, so its result depends on the order of rows.
    fn prepare_for_nan(&mut self, inputs: &[ArrayRef]) -> Result<()> {
        let function = &self.call.function;
        let Accumulators::Vectorized(vectorized) = &mut self.accumulators else { return Ok(()) };
        if !(function.fun().inner().is::<Min>() || function.fun().inner().is::<Max>()) || !has_nan(&inputs[0])? {
            return Ok(());
        }
        let states = vectorized.state(EmitTo::All)?;
        let resume = |group: usize| {
            let mut accumulator = function.create_accumulator()?;
            accumulator.merge_batch(&slices(&states, group, 1)).map(|()| accumulator)
        };
        self.accumulators = Accumulators::OneEach((0..self.groups).map(resume).collect::<Result<_>>()?);
        Ok(())
    }

    /// Sorts the held inputs by group and `ORDER BY`, and hands them to the accumulators.
    fn sort_and_update(&mut self) -> Result<()> {
        let (unsorted, width) = (std::mem::take(&mut self.unsorted), self.call.inputs.len());
        if unsorted.is_empty() {
            return Ok(());
        }
        let column =
            |position: usize| concat(&Vec::from_iter(unsorted.iter().map(|columns| columns[position].as_ref())));
        let columns = (0..=width).map(column).collect::<Result<Vec<_>, _>>()?;
        let order = self.call.function.order_bys();
        let keys = order.iter().zip(width - order.len()..).map(|(key, position)| (position, Some(key.options)));
        let keys = [(width, None)].into_iter().chain(keys);
        let keys = keys.map(|(position, options)| SortColumn { values: Arc::clone(&columns[position]), options });
        let rows = lexsort_to_indices(&Vec::from_iter(keys), None)?;
        let sorted = columns.iter().map(|column| take(column, &rows, None)).collect::<Result<Vec<_>, _>>()?;
        let groups = sorted[width].as_primitive::<UInt32Type>().values();
        self.update(&sorted[..width], &segments_of(groups))
    }

    /// The result of each group.
    pub fn results(mut self) -> Result<ArrayRef> {
        self.sort_and_update()?;
        match self.accumulators {
            Accumulators::Vectorized(mut accumulator) => accumulator.evaluate(EmitTo::All),
            Accumulators::OneEach(all) if all.is_empty() => {
                Ok(new_null_array(self.call.function.field().data_type(), 0))
            }
            Accumulators::OneEach(all) => {
                let results = all.into_iter().map(|mut accumulator| accumulator.evaluate());
                ScalarValue::iter_to_array(results.collect::<Result<Vec<_>>>()?)
            }
            Accumulators::Bivariate(bivariate, all) => Ok(bivariate.results(&all)),
        }
    }

    /// The state of each group, for [`Self::add`]. There must be a group.
    pub fn states(mut self) -> Result<Vec<ArrayRef>> {
        self.sort_and_update()?;
        match self.accumulators {
            Accumulators::Vectorized(mut accumulator) => accumulator.state(EmitTo::All),
            Accumulators::OneEach(all) => {
                let rows = all.into_iter().map(|mut accumulator| accumulator.state()).collect::<Result<Vec<_>>>()?;
                let column = |position: usize| ScalarValue::iter_to_array(rows.iter().map(|row| row[position].clone()));
                (0..rows[0].len()).map(column).collect()
            }
            Accumulators::Bivariate(_, all) => Ok(vec![comoments_array(all)?]),
        }
    }

    /// Like [`Self::states`], for DataFusion's final aggregate, which may or may not be one that `has_groups`.
    pub fn partial_states(self, has_groups: bool) -> Result<Vec<ArrayRef>> {
        match &self.accumulators {
            Accumulators::Bivariate(bivariate, all) => Ok(bivariate.partial_states(all, has_groups)),
            _ => self.states(),
        }
    }
}

/// The segments of rows that have these `groups`.
pub fn segments_of(groups: &[u32]) -> Vec<Segment> {
    groups.chunk_by(|a, b| a == b).map(|same| Segment { group: same[0], rows: same.len() as u32 }).collect()
}

/// The group of each row.
fn groups_of(segments: &[Segment]) -> Vec<usize> {
    let mut groups = Vec::with_capacity(segments.iter().map(|segment| segment.rows as usize).sum());
    segments
        .iter()
        .for_each(|segment| groups.extend(std::iter::repeat_n(segment.group as usize, segment.rows as usize)));
    groups
}

fn kept_segments(segments: &[Segment], kept: &BooleanBuffer) -> Vec<Segment> {
    let mut first = kept.offset();
    let shortened = |segment: &Segment| {
        let rows = kept.inner().count_set_bits_offset(first, segment.rows as usize) as u32;
        first += segment.rows as usize;
        (rows > 0).then_some(Segment { rows, ..*segment })
    };
    segments.iter().filter_map(shortened).collect()
}

fn has_nan(values: &ArrayRef) -> Result<bool> {
    let any = |floats: ArrayRef| {
        floats.as_primitive::<Float64Type>().values().iter().fold(false, |any, float| any | float.is_nan())
    };
    Ok(values.data_type().is_floating() && any(cast(values, &DataType::Float64)?))
}

fn slices(columns: &[ArrayRef], first: usize, rows: usize) -> Vec<ArrayRef> {
    columns.iter().map(|column| column.slice(first, rows)).collect()
}
