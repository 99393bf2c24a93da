//! Splits each dimension of the grid into numbered ranges, which decide its inequality for most pairs of rows.
//!
//! Each boundary is a range of its own, so that a much repeated key needs no join. With the boundaries 10 and 20:
//!
//! ```text
//! keys      …9   10   11…19   20   21…
//! range      0    1     2      3    4
//! gap        0          1           2
//! ```
//!
//! An even range, which lies between boundaries, is called a *gap*. Only rows in the same gap have to be compared; for
//! all others the range numbers *decide* the dimension. With equality keys, rows are ordered by the hash of those
//! first. A small group then lies within one gap, and only large groups are split.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt8Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::{JoinSide, Result};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_plan::joins::utils::ColumnIndex;

use crate::algorithm::Key;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::parallel::threads::Threads;
use crate::column_mapping::ColumnMapping;
use crate::condition::decomposed::Condition;
use crate::condition::disjunct::{Disjunct, Residual};
use crate::expressions::{RowExpr, binary, column_at, through_join};
use crate::operators::join::definition::JoinDefinition;
use crate::operators::join::read::encoders::{Encoders, KeyValues};
use crate::operators::resources::spill_files::RoutedBatch;
use crate::side::{Side, Sides};

/// The most gaps in a dimension. With this many, the number of a range fits in a byte.
pub const MAX_GAPS: usize = 64;
/// Each dimension passes over all rows again, so a grid gains nothing unless it has several times as many gaps.
pub const MIN_GAPS_PER_DIMENSION: usize = 4;

/// A row's place along a dimension: the hash of its equality keys in the high half, and its key in the low half.
type Position = i128;

/// The boundaries of a grid for one disjunct.
pub struct Ranges {
    condition: Arc<Condition>,
    disjunct: Arc<Disjunct>,
    /// The disjunct with one inequality for each dimension; see [`dimensions_of`].
    dimensions: Disjunct,
    encoders: Encoders,
    /// The boundaries of each dimension, in ascending order.
    boundaries: Vec<Vec<Position>>,
    inputs: Sides<SchemaRef>,
}

/// `disjunct` with an inequality for each dimension of its grid.
///
/// Those are its own inequalities, and last one for its `<>`. A disjunct that has neither gets one that always holds.
pub fn dimensions_of(disjunct: &Disjunct, inputs: &Sides<SchemaRef>) -> Result<Disjunct> {
    let mut dimensions = disjunct.clone();
    if let Some(operands) = disjunct.not_equal_operands() {
        let operand =
            |side: Side| through_join(&operands[side].expression, &operands[side].mapping.columns, &inputs[side]);
        dimensions.add_ascending(&Sides::try_from_fn(operand)?, true);
    } else if disjunct.inequalities.is_empty() {
        dimensions.add_ascending(&Sides::from_fn(|_| lit(0)), false);
    }
    Ok(dimensions)
}

impl Ranges {
    /// Splits each dimension into up to `gaps` gaps, with equal shares of a `sample` of the left rows.
    pub fn fit(join: &JoinDefinition, disjunct: &Arc<Disjunct>, sample: &RecordBatch, gaps: usize) -> Result<Self> {
        let dimensions = dimensions_of(disjunct, &join.inputs)?;
        let values = KeyValues::new(&join.condition, &dimensions, Side::Left, sample)?;
        let mut ranges = Self {
            condition: Arc::clone(&join.condition),
            disjunct: Arc::clone(disjunct),
            dimensions,
            // Keys are exact when compared with the rows that an encoder was fitted to, which the boundaries are.
            encoders: Encoders::without_groups(&[values], &Threads::new(1))?,
            boundaries: Vec::new(),
            inputs: join.inputs.clone(),
        };
        let (keys, hashes) = ranges.keys(Side::Left, sample)?;
        for dimension in 0..ranges.dimensions() {
            let positions = ranges.positions(dimension, Side::Left, &keys, &hashes).enumerate();
            let mut sorted =
                Vec::from_iter(positions.filter(|&(row, _)| can_match(&keys, row)).map(|(_, position)| position));
            sorted.sort_unstable();
            let mut boundaries =
                Vec::from_iter((1..gaps).filter_map(|gap| sorted.get(gap * sorted.len() / gaps).copied()));
            boundaries.dedup();
            ranges.boundaries.push(boundaries);
        }
        Ok(ranges)
    }

    pub fn dimensions(&self) -> usize {
        self.dimensions.inequalities.len()
    }

    pub fn gaps(&self, dimension: usize) -> usize {
        self.boundaries[dimension].len() + 1
    }

    /// The columns of `side`, and then the range in each of the first `decided` dimensions.
    pub fn schema(&self, side: Side, decided: usize) -> SchemaRef {
        let fields = self.inputs[side].fields();
        let range = |position| Arc::new(Field::new(format!("range_{position}"), DataType::UInt8, false));
        let ranges = (fields.len()..fields.len() + decided).map(range);
        Arc::new(Schema::new(Vec::from_iter(fields.iter().cloned().chain(ranges))))
    }

    /// The disjunct for the matches whose ranges decide the first `decided` dimensions. For those dimensions it
    /// compares the range columns of [`Self::schema`] in place of the keys.
    pub fn disjunct_for_pass(&self, decided: usize) -> Disjunct {
        let inequalities = &self.disjunct.inequalities;
        let mut disjunct = self
            .disjunct
            .retaining(|inequality| inequalities.iter().skip(decided).any(|&undecided| undecided == inequality));
        let schemas = Sides::from_fn(|side| self.schema(side, decided));
        for dimension in 0..decided {
            let columns = Sides::from_fn(|side| self.inputs[side].fields().len() + dimension);
            if dimension < inequalities.len() || disjunct.residuals.is_empty() {
                disjunct.add_ascending(&Sides::from_fn(|side| column_at(&schemas[side], columns[side])), true);
                continue;
            }
            let fields = Side::BOTH.map(|side| schemas[side].field(columns[side]).clone());
            let schema = Arc::new(Schema::new(fields.to_vec()));
            let expression = binary(&column_at(&schema, 0), Operator::NotEq, &column_at(&schema, 1));
            let columns = [(columns.left, JoinSide::Left), (columns.right, JoinSide::Right)];
            let mapping =
                ColumnMapping { schema, columns: columns.map(|(index, side)| ColumnIndex { index, side }).to_vec() };
            (disjunct.residuals, disjunct.evaluator) = (Residual::plain(&[RowExpr { expression, mapping }]), None);
        }
        disjunct
    }

    /// Appends to `batch` its ranges in the first `decided` dimensions, and returns each row's gap in the next one.
    ///
    /// A row that can have no match in that pass gets no gap. After the last dimension, all other rows get gap 0.
    pub fn route(&self, side: Side, batch: &RecordBatch, decided: usize) -> Result<RoutedBatch> {
        let (keys, hashes) = self.keys(side, batch)?;
        let ranges_in = |dimension: usize| {
            let boundaries = &self.boundaries[dimension];
            self.positions(dimension, side, &keys, &hashes).map(move |position| {
                let below = boundaries.partition_point(|&boundary| boundary < position);
                // Range `2 * i` is the gap below boundary `i`, and range `2 * i + 1` is that boundary itself.
                2 * below as u8 + u8::from(boundaries.get(below) == Some(&position))
            })
        };
        let mut columns = batch.columns().to_vec();
        for (dimension, inequality) in self.dimensions.inequalities[..decided].iter().enumerate() {
            // Ranges are compared by `<`. For `<=`, a right key on a boundary counts as just above it. Boundaries have
            // the odd numbers, so `range & step` adds one to just those.
            let step = u8::from(side == Side::Right && !inequality.strict);
            let ranges = UInt8Array::from_iter_values(ranges_in(dimension).map(|range| range + (range & step)));
            columns.push(Arc::new(ranges) as ArrayRef);
        }

        let mut gaps = match decided < self.dimensions() {
            true => ranges_in(decided).map(|range| (range % 2 == 0).then_some(range / 2)).collect(),
            false => vec![Some(0); keys.rows],
        };
        // The first pass finds all matches of a group that lies within one gap.
        let is_split =
            |hash: Key| self.boundaries[0].binary_search_by_key(&hash, |boundary| (boundary >> 64) as Key).is_ok();
        let drops_groups = decided > 0 && self.condition.has_equalities();
        for (row, gap) in gaps.iter_mut().enumerate() {
            *gap = gap.filter(|_| can_match(&keys, row) && (!drops_groups || is_split(hashes[row] as Key)));
        }
        Ok((RecordBatch::try_new(self.schema(side, decided), columns)?, gaps))
    }

    /// The keys of `batch`, and the hash of each row's equality keys.
    fn keys(&self, side: Side, batch: &RecordBatch) -> Result<(BatchKeys, Vec<u64>)> {
        let values = KeyValues::new(&self.condition, &self.dimensions, side, batch)?;
        let mut hashes = vec![0; values.rows];
        create_hashes(&values.equalities, &RandomState::default(), &mut hashes)?;
        Ok((self.encoders.encode(&values)?, hashes))
    }

    /// Each row's position along `dimension`, oriented so that the inequality holds where the left one is lower.
    fn positions(
        &self,
        dimension: usize,
        side: Side,
        keys: &BatchKeys,
        hashes: &[u64],
    ) -> impl Iterator<Item = Position> {
        let inequality = self.dimensions.inequalities[dimension];
        let column = if side == Side::Left { inequality.indexed } else { inequality.probing };
        keys.columns[column].iter().zip(hashes).map(move |(&key, &hash)| {
            // The distance from `Key::MIN` sorts as the key does, and has no sign to spill into the hash's half.
            Position::from(hash as Key) << 64 | Position::from(inequality.sort_key(key).abs_diff(Key::MIN))
        })
    }
}

fn can_match(keys: &BatchKeys, row: usize) -> bool {
    keys.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))
}
