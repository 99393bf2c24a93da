//! SQL's `ANY_VALUE`: an aggregate that returns one row's value of any type, and keeps it in Arrow arrays throughout.
//!
//! The built-in `first_value` makes a `ScalarValue` of each group's value. That is slow, makes
//! the column nullable, and overflows the keys of a dictionary such as `Dictionary(Int8, Utf8)`.
//!
//! Each batch adds one array with the values of the groups that are new in it, and one `take` builds the result:
//!
//! ```text
//! batch    groups   values    arrays            position of groups 0, 1, 2
//! first    1 1 0    a b c     [a c]             1 0
//! second   0 2      d e       [a c] [e]         1 0 2
//! result                      take([a c e], [1 0 2]) = c a e
//! ```

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, UInt64Array, new_null_array};
use arrow::compute::{concat, take};
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::cast::as_boolean_array;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::{AggregateOrderSensitivity, format_state_name};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, Expr, GroupsAccumulator, Signature, Volatility,
};

/// The aggregate function. It has the name and the state fields of `first_value` without an `ORDER BY`.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct AnyValue {
    name: &'static str,
    signature: Signature,
    /// Whether every group has a row, and all its rows have the same value.
    is_constant_in_group: bool,
}

impl AnyValue {
    fn function(name: &'static str, is_constant_in_group: bool) -> AggregateUDF {
        Self { name, signature: Signature::any(1, Volatility::Immutable), is_constant_in_group }.into()
    }

    /// The function under a name of its own, by which a worker can look it up.
    #[cfg(feature = "distributed")]
    pub fn for_workers(is_constant_in_group: bool) -> Arc<AggregateUDF> {
        let name = if is_constant_in_group { "prefap_carry" } else { "prefap_any_value" };
        Arc::new(Self::function(name, is_constant_in_group))
    }

    /// A call that returns `value` for any one row of the group, or NULL if the group has no row.
    pub fn of(value: Expr) -> Expr {
        Self::function("first_value", false).call(vec![value])
    }

    /// A call that takes a `column` through an aggregate whose group keys determine it (a functional dependency).
    ///
    /// As a further group key, the column would be hashed, lose its -0.0, and could not be pruned when nothing reads
    /// it.
    pub fn carry(column: Expr) -> Expr {
        Self::function("first_value", true).call(vec![column])
    }

    pub fn is_constant_in_group(&self) -> bool {
        self.is_constant_in_group
    }

    /// The argument of `expression`, if that was made by [`Self::carry`].
    pub fn carried_by(expression: &Expr) -> Option<&Expr> {
        match expression {
            Expr::Alias(alias) => Self::carried_by(&alias.expr),
            Expr::AggregateFunction(call) if call.func.inner().downcast_ref::<Self>()?.is_constant_in_group() => {
                call.params.args.first()
            }
            _ => None,
        }
    }
}

impl AggregateUDFImpl for AnyValue {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn return_field(&self, arguments: &[FieldRef]) -> Result<FieldRef> {
        let is_nullable = arguments[0].is_nullable() || !self.is_constant_in_group;
        Ok(Arc::new(Field::clone(&arguments[0]).with_name(self.name()).with_nullable(is_nullable)))
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let field = |name, data_type| Arc::new(Field::new(format_state_name(arguments.name, name), data_type, true));
        Ok(vec![field("first_value", arguments.return_type().clone()), field("first_value_is_set", DataType::Boolean)])
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(SingleGroup(FirstValues::new(arguments.return_type()))))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(FirstValues::new(arguments.return_type())))
    }
}

/// The `GroupsAccumulator`: the first value that each group has seen.
#[derive(Debug)]
struct FirstValues {
    data_type: DataType,
    /// The kept values, with one array for each batch that brought any.
    chunks: Vec<ArrayRef>,
    chunk_bytes: usize,
    /// The number of values in all arrays together.
    picked: u64,
    /// For each group, the position of its value in the concatenated arrays, or `UNSET`.
    positions: Vec<u64>,
}

const UNSET: u64 = u64::MAX;

impl FirstValues {
    fn new(data_type: &DataType) -> Self {
        Self { data_type: data_type.clone(), chunks: Vec::new(), chunk_bytes: 0, picked: 0, positions: Vec::new() }
    }

    /// Keeps the value of each row that passes `filter` and is the first of its group. There are `total` groups.
    fn pick(&mut self, values: &ArrayRef, groups: &[usize], filter: Option<&BooleanArray>, total: usize) -> Result<()> {
        self.positions.resize(total, UNSET);
        let mut rows = Vec::new();
        for (row, &group) in groups.iter().enumerate() {
            if self.positions[group] == UNSET && filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row)) {
                self.positions[group] = self.picked;
                self.picked += 1;
                rows.push(row as u64);
            }
        }
        if !rows.is_empty() {
            let chunk = without_unused_bytes(take(values, &UInt64Array::from(rows), None)?);
            self.chunk_bytes += chunk.get_array_memory_size();
            self.chunks.push(chunk);
        }
        Ok(())
    }

    /// Removes the groups that `emit_to` names. Returns their values, and which of them have one.
    fn emit(&mut self, emit_to: EmitTo) -> Result<[ArrayRef; 2]> {
        let (emitted, remaining) = (emit_to.take_needed(&mut self.positions), std::mem::take(&mut self.positions));
        let chunks = std::mem::replace(self, Self::new(&self.data_type)).chunks;
        let all = (!chunks.is_empty()).then(|| concat(&chunks.iter().map(AsRef::as_ref).collect::<Vec<_>>()));
        let (all, data_type) = (all.transpose()?, self.data_type.clone());
        let gather = |positions: &[u64]| -> Result<(ArrayRef, BooleanArray)> {
            let is_set = BooleanArray::from_iter(positions.iter().map(|&position| position != UNSET));
            let indices =
                UInt64Array::from_iter(positions.iter().map(|&position| (position != UNSET).then_some(position)));
            let values = all.as_ref().map(|all| take(all, &indices, None)).transpose()?;
            Ok((values.unwrap_or_else(|| new_null_array(&data_type, positions.len())), is_set))
        };
        let (values, is_set) = gather(&remaining)?;
        self.pick(&values, &Vec::from_iter(0..remaining.len()), Some(&is_set), remaining.len())?;
        let (values, is_set) = gather(&emitted)?;
        Ok([values, Arc::new(is_set)])
    }
}

/// Compacts a view array. A few views would otherwise keep all the buffers of their batch alive.
fn without_unused_bytes(values: ArrayRef) -> ArrayRef {
    match values.data_type() {
        DataType::Utf8View => Arc::new(values.as_string_view().gc()),
        DataType::BinaryView => Arc::new(values.as_binary_view().gc()),
        _ => values,
    }
}

impl GroupsAccumulator for FirstValues {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        self.pick(&values[0], groups, filter, total)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        self.pick(&states[0], groups, Some(as_boolean_array(&states[1])?), total)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        self.emit(emit_to).map(|[values, _]| values)
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        self.emit(emit_to).map(Vec::from)
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let is_set = filter.cloned().unwrap_or_else(|| vec![true; values[0].len()].into());
        Ok(vec![Arc::clone(&values[0]), Arc::new(is_set)])
    }

    fn size(&self) -> usize {
        self.chunk_bytes + self.positions.capacity() * size_of::<u64>()
    }
}

/// The `Accumulator` for an aggregate without `GROUP BY`.
#[derive(Debug)]
struct SingleGroup(FirstValues);

impl Accumulator for SingleGroup {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.0.update_batch(values, &[0][..values[0].len().min(1)], None, 1)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.0.merge_batch(states, &vec![0; states[0].len()], 1)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        match self.0.chunks.first() {
            Some(picked) => ScalarValue::try_from_array(picked, 0),
            None => ScalarValue::try_new_null(&self.0.data_type),
        }
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.evaluate()?, (self.0.picked > 0).into()])
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.0.size()
    }
}
