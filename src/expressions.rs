//! Helpers that build and evaluate physical expressions, and rewrite them from one schema to another.
//!
//! A physical expression refers to columns by index, so it is valid over one schema only. The `through_*` functions
//! rewrite an expression over a node's output into one over its input:
//!
//! ```text
//! b@0 < 5                                  over the output
//!   ProjectionExec: expr=[a@2 + 1 as b]
//! a@2 + 1 < 5                              over the input
//! ```

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch, UInt32Array, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{filter_record_batch, take};
use arrow::datatypes::FieldRef;
use arrow::datatypes::Schema;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::CastExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, IsNullExpr, LambdaVariable};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::utils::ColumnIndex;
use datafusion::physical_plan::projection::ProjectionExec;

use crate::algorithm::encode::types::is_key_type;
use crate::column_mapping::ColumnMapping;
use crate::side::Side;

/// Far more than a hand-written expression has, and still few enough to analyze and evaluate.
const MAX_INLINED_NODES: usize = 512;

/// An expression over a joined row, with just the columns that it reads, so that only those need to be gathered.
#[derive(Debug, Clone)]
pub struct RowExpr {
    /// Over the schema of `mapping`.
    pub expression: PhysicalExprRef,
    pub mapping: ColumnMapping,
}

impl RowExpr {
    /// Narrows `expression`, which is over the schema of `whole`, to the columns that it reads.
    pub fn new(expression: &PhysicalExprRef, whole: &ColumnMapping) -> Result<Self> {
        let (mut narrowed, mapping) = Self::together(std::slice::from_ref(expression), whole)?;
        Ok(Self { expression: narrowed.remove(0), mapping })
    }

    /// Like [`Self::new`], for several expressions that share one mapping.
    pub fn together(
        expressions: &[PhysicalExprRef],
        whole: &ColumnMapping,
    ) -> Result<(Vec<PhysicalExprRef>, ColumnMapping)> {
        let used: BTreeSet<usize> = expressions.iter().flat_map(collect_columns).map(|column| column.index()).collect();
        let used: Vec<usize> = used.into_iter().collect();
        let mapping = ColumnMapping {
            schema: Arc::new(whole.schema.project(&used)?),
            columns: used.iter().map(|&column| whole.columns[column].clone()).collect(),
        };
        let position = |column: &Column| used.partition_point(|&other| other < column.index());
        let narrow =
            |expression| map_columns(expression, |column| Arc::new(Column::new(column.name(), position(column))));
        Ok((expressions.iter().map(narrow).collect::<Result<_>>()?, mapping))
    }

    /// The expression with each column's position in its own input, for display.
    pub fn over_inputs(&self) -> PhysicalExprRef {
        let moved =
            |column: &Column| Arc::new(Column::new(column.name(), self.mapping.columns[column.index()].index)) as _;
        map_columns(&self.expression, moved).unwrap_or_else(|_| Arc::clone(&self.expression))
    }

    /// The inverse of [`Self::new`]: the expression over `whole`, which has all its columns.
    pub fn over(&self, whole: &ColumnMapping) -> Result<PhysicalExprRef> {
        let position =
            |column: &Column| whole.columns.iter().position(|other| *other == self.mapping.columns[column.index()]);
        map_columns(&self.expression, |column| {
            Arc::new(Column::new(column.name(), position(column).unwrap_or(usize::MAX)))
        })
    }

    pub fn reads(&self, side: Side) -> bool {
        self.mapping.columns_of(side).next().is_some()
    }

    /// Whether the result has a type that can be encoded as a key.
    pub fn has_key_type(&self) -> bool {
        self.expression.data_type(&self.mapping.schema).is_ok_and(|data_type| is_key_type(&data_type))
    }
}

/// Whether `expression`, which is over the schema of `mapping`, reads a column of `side`.
pub fn reads_side(expression: &PhysicalExprRef, mapping: &ColumnMapping, side: Side) -> bool {
    RowExpr::new(expression, mapping).is_ok_and(|row| row.reads(side))
}

/// Rewrites an expression over the output of `projection` into one over its input. `None` if it would be too large to
/// [`inline`].
pub fn through_projection(expression: &PhysicalExprRef, projection: &ProjectionExec) -> Option<PhysicalExprRef> {
    inline(expression, |column| &projection.expr()[column].expr)
}

/// Replaces each column of `expression` with its `definition`, given the column's index.
///
/// A column that is read twice gets two copies of its definition. Through a stack of `x + x AS x` the expression
/// would double at every level, so this gives `None` once such copies take it past [`MAX_INLINED_NODES`].
pub fn inline<'a>(
    expression: &PhysicalExprRef,
    definition: impl Fn(usize) -> &'a PhysicalExprRef,
) -> Option<PhysicalExprRef> {
    let (mut nodes, mut has_copies, mut sizes) = (0, false, HashMap::new());
    for node in nodes_of(expression) {
        let Some(column) = node.downcast_ref::<Column>().map(Column::index) else {
            nodes += 1;
            continue;
        };
        has_copies |= sizes.get(&column).is_some_and(|&size| size > 1);
        nodes += *sizes.entry(column).or_insert_with(|| nodes_of(definition(column)).count());
    }
    if has_copies && nodes > MAX_INLINED_NODES {
        return None;
    }
    map_columns(expression, |column| Arc::clone(definition(column.index()))).ok()
}

pub fn nodes_of(expression: &PhysicalExprRef) -> impl Iterator<Item = &PhysicalExprRef> {
    let mut unvisited = vec![expression];
    std::iter::from_fn(move || unvisited.pop().inspect(|&node| unvisited.extend(node.children())))
}

/// Rewrites an expression over the output of `filter`, which may have a projection, into one over its input.
pub fn through_filter(expression: &PhysicalExprRef, filter: &FilterExec) -> Result<PhysicalExprRef> {
    let source = |column: &Column| filter.projection().as_ref().map_or(column.index(), |kept| kept[column.index()]);
    map_columns(expression, |column| Arc::new(Column::new(column.name(), source(column))))
}

/// Rewrites an expression over a join's `columns` into one over `input`. It must read only the side of that input.
pub fn through_join(expression: &PhysicalExprRef, columns: &[ColumnIndex], input: &Schema) -> Result<PhysicalExprRef> {
    let moved = map_columns(expression, |column| column_at(input, columns[column.index()].index))?;
    // A lambda's variables must come after all columns, including the row number that spilling may add.
    let shift = |node: PhysicalExprRef| match node.downcast_ref::<LambdaVariable>() {
        Some(variable) => {
            let position = variable.index() + input.fields().len() + 1;
            Ok(Transformed::yes(Arc::new(LambdaVariable::new(position, Arc::clone(variable.field()))) as _))
        }
        None => Ok(Transformed::no(node)),
    };
    moved.transform_up(shift).data()
}

pub fn has_lambda(expression: &PhysicalExprRef) -> bool {
    expression.exists(|node| Ok(node.is::<LambdaVariable>())).unwrap_or(true)
}

pub fn column_at(schema: &Schema, index: usize) -> PhysicalExprRef {
    Arc::new(Column::new(schema.field(index).name(), index))
}

/// `value` as the column `field` of a projection over `input`. It must have the field's type, and gets its nullability.
pub fn as_field(value: PhysicalExprRef, input: &Schema, field: &FieldRef) -> (PhysicalExprRef, String) {
    let is_same = value
        .return_field(input)
        .is_ok_and(|own| own.is_nullable() == field.is_nullable() && own.metadata() == field.metadata());
    let cast = |value| Arc::new(CastExpr::new_with_target_field(value, Arc::clone(field), None));
    (if is_same { value } else { cast(value) }, field.name().clone())
}

/// The index of the one column called `name`. `side` names the input in the error if there is none, or several.
pub fn find_column(schema: &Schema, name: &str, side: &str) -> Result<usize> {
    let names: Vec<&str> = schema.fields().iter().map(|field| field.name().as_str()).collect();
    if names.iter().filter(|&&other| other == name).count() > 1 {
        return plan_err!("the {side} input has more than one column '{name}'");
    }
    let missing = || plan_datafusion_err!("the {side} input has no column '{name}'; it has {}", names.join(", "));
    names.iter().position(|&other| other == name).ok_or_else(missing)
}

/// Replaces every column of `expression`.
pub fn map_columns(
    expression: &PhysicalExprRef,
    replacement: impl Fn(&Column) -> PhysicalExprRef,
) -> Result<PhysicalExprRef> {
    let replace = |node: PhysicalExprRef| match node.downcast_ref::<Column>() {
        Some(column) => Ok(Transformed::yes(replacement(column))),
        None => Ok(Transformed::no(node)),
    };
    Arc::clone(expression).transform_up(replace).data()
}

/// Replaces every occurrence of `old` in `expression` with `new`.
pub fn substitute(
    expression: &PhysicalExprRef,
    old: &PhysicalExprRef,
    new: &PhysicalExprRef,
) -> Result<PhysicalExprRef> {
    let replace = |node: PhysicalExprRef| {
        Ok(if node.eq(old) { Transformed::yes(Arc::clone(new)) } else { Transformed::no(node) })
    };
    Arc::clone(expression).transform_up(replace).data()
}

pub fn evaluate(expression: &PhysicalExprRef, batch: &RecordBatch) -> Result<ArrayRef> {
    expression.evaluate(batch)?.into_array(batch.num_rows())
}

pub fn evaluate_all(expressions: &[PhysicalExprRef], batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    expressions.iter().map(|expression| evaluate(expression, batch)).collect()
}

/// A batch like those of `schema` that has `values` in one `column`, and NULL in all others.
pub fn batch_with_column(schema: &Schema, column: usize, values: ArrayRef) -> Result<RecordBatch> {
    let fields = Vec::from_iter(schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true)));
    let mut columns = Vec::from_iter(fields.iter().map(|field| new_null_array(field.data_type(), values.len())));
    columns[column] = values;
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?)
}

/// The rows for which `predicate` is true.
pub fn where_true(predicate: &PhysicalExprRef, batch: &RecordBatch) -> Result<BooleanBuffer> {
    Ok(true_rows(as_boolean_array(&evaluate(predicate, batch)?)?))
}

/// The rows that are true, and so neither false nor NULL.
pub fn true_rows(booleans: &BooleanArray) -> BooleanBuffer {
    booleans.nulls().map_or_else(|| booleans.values().clone(), |nulls| booleans.values() & nulls.inner())
}

/// The rows that are not NULL.
pub fn valid_rows(values: &dyn Array) -> BooleanBuffer {
    values.logical_nulls().map_or_else(|| BooleanBuffer::new_set(values.len()), |nulls| nulls.into_inner())
}

/// Evaluates `expression` on the `wanted` rows only, or on all for `None`. The other rows are NULL in the result, and
/// cannot raise an error.
pub fn evaluate_where(
    expression: &PhysicalExprRef,
    batch: &RecordBatch,
    wanted: Option<&BooleanBuffer>,
) -> Result<ArrayRef> {
    let Some(wanted) = wanted.filter(|wanted| wanted.count_set_bits() < wanted.len()) else {
        return evaluate(expression, batch);
    };
    let rows = filter_record_batch(batch, &BooleanArray::new(wanted.clone(), None))?;
    if rows.num_rows() == 0 {
        return Ok(new_null_array(&expression.data_type(batch.schema_ref())?, wanted.len()));
    }
    scatter(&evaluate(expression, &rows)?, wanted)
}

/// Those of the `wanted` rows for which `predicate` is true. It is not evaluated on the others.
pub fn where_true_among(
    predicate: &PhysicalExprRef,
    batch: &RecordBatch,
    wanted: &BooleanBuffer,
) -> Result<BooleanBuffer> {
    Ok(true_rows(as_boolean_array(&evaluate_where(predicate, batch, Some(wanted))?)?))
}

/// Puts `values` into the `wanted` rows, one in each, and NULL into all others.
pub fn scatter(values: &dyn Array, wanted: &BooleanBuffer) -> Result<ArrayRef> {
    let mut positions = 0..;
    let positions: UInt32Array = wanted.iter().map(|is_wanted| is_wanted.then(|| positions.next()).flatten()).collect();
    Ok(take(values, &positions, None)?)
}

/// `values` with NULL in the rows that are not `wanted`. `None` keeps all rows.
pub fn only_where(values: &ArrayRef, wanted: Option<&BooleanBuffer>) -> Result<ArrayRef> {
    let Some(wanted) = wanted else { return Ok(Arc::clone(values)) };
    let positions = UInt32Array::new((0..wanted.len() as u32).collect(), Some(wanted.clone().into()));
    Ok(take(values, &positions, None)?)
}

pub fn binary(left: &PhysicalExprRef, operator: Operator, right: &PhysicalExprRef) -> PhysicalExprRef {
    Arc::new(BinaryExpr::new(Arc::clone(left), operator, Arc::clone(right)))
}

/// The operands of `expression`, if it applies `operator`.
pub fn operands_of(expression: &PhysicalExprRef, operator: Operator) -> Option<[&PhysicalExprRef; 2]> {
    let binary = expression.downcast_ref::<BinaryExpr>().filter(|binary| *binary.op() == operator)?;
    Some([binary.left(), binary.right()])
}

pub fn is_null(value: &PhysicalExprRef) -> PhysicalExprRef {
    Arc::new(IsNullExpr::new(Arc::clone(value)))
}

pub fn is_inequality(operator: Operator) -> bool {
    matches!(operator, Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq)
}

/// The inequalities whose conjunction is `operator`: `<=` and `>=` for `=`, and otherwise the operator itself.
pub fn inequalities_in(operator: Operator) -> impl Iterator<Item = Operator> {
    let (first, second) =
        if operator == Operator::Eq { (Operator::LtEq, Some(Operator::GtEq)) } else { (operator, None) };
    std::iter::once(first).chain(second)
}
