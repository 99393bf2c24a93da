//! The operands of a disjunct's inequalities, and their evaluation on a batch.
//!
//! A [`KeyExpr`] is made at planning time. At run time, [`evaluate_keys`] turns it into a [`KeyColumn`] of Arrow
//! values, which the join encodes as keys: 64-bit integers that sort alike.
//!
//! ```text
//! r.t < s.hi OR s.hi IS NULL     the right operand has the value s.hi, and `always` s.hi IS NULL
//!
//! values   5   NULL       9
//! always   0   1          0
//! key      5   Key::MAX   9      the second row matches every row of r
//! ```

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Schema};
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;

use super::arithmetic::constraint::{Ends, Solved};
use super::arithmetic::solver::Solution;
use super::prefix::TextKey;
use crate::algorithm::encode::sentinels::Sentinels;
use crate::expressions::{evaluate, scatter, true_rows, where_true, where_true_among};
use crate::side::Side;

/// One operand of an inequality. Its expressions are over the input of its side.
#[derive(Debug, Clone, PartialEq)]
pub struct KeyExpr {
    pub value: Value,
    /// Where this is true, the inequality holds whatever the values are.
    pub always: Option<PhysicalExprRef>,
    /// How to encode the rows that satisfy the inequality always or never. `None` if no row of either side can satisfy
    /// it regardless of the values.
    pub sentinels: Option<Sentinels>,
}

/// Where the values of a key come from.
#[derive(Debug, Clone)]
pub enum Value {
    /// The values of an expression, as they are.
    Plain(PhysicalExprRef),
    /// NULL in every row, for a clause that has only flags.
    Absent,
    /// The bytes of a string, or one end of the range of strings that start with it.
    Text(PhysicalExprRef, TextKey),
    /// One part of `low <= target <= high`, which comes from solving a comparison for one of its terms.
    Solved(Arc<Solution>, Role),
}

/// Which part of a [`Solution`] a key is. The target is on one side, and both ends are on the other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Target,
    LowEnd,
    HighEnd,
}

impl Role {
    /// Whether a solution with these `ends` has this part. It always has its target.
    pub fn is_among(self, ends: Ends<bool>) -> bool {
        match self {
            Self::Target => true,
            Self::LowEnd => ends.low,
            Self::HighEnd => ends.high,
        }
    }
}

impl Value {
    /// The expressions over the input of `side` that the value is computed from.
    pub fn inputs(&self, side: Side) -> Vec<&PhysicalExprRef> {
        match self {
            Self::Absent => Vec::new(),
            Self::Plain(expression) | Self::Text(expression, _) => vec![expression],
            Self::Solved(solution, _) => solution.inputs(side).collect(),
        }
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Plain(a), Self::Plain(b)) => a == b,
            (Self::Absent, Self::Absent) => true,
            (Self::Text(a, a_key), Self::Text(b, b_key)) => a == b && a_key == b_key,
            (Self::Solved(a, a_role), Self::Solved(b, b_role)) => Arc::ptr_eq(a, b) && a_role == b_role,
            _ => false,
        }
    }
}

/// The values of one key in one batch.
#[derive(Debug)]
pub struct KeyColumn {
    pub values: ArrayRef,
    /// The rows that satisfy the inequality whatever the values are. `None` if there are none.
    pub always: Option<BooleanBuffer>,
    pub sentinels: Option<Sentinels>,
    /// Whether some row's key admits pairs that do not match: its arithmetic may overflow, or its `LIKE` pattern is
    /// more than a prefix.
    pub has_inexact_keys: bool,
}

impl KeyExpr {
    pub fn plain(expression: &PhysicalExprRef) -> Self {
        Self { value: Value::Plain(Arc::clone(expression)), always: None, sentinels: None }
    }

    /// The expression, if the key is just its values, with no flag on either side.
    pub fn as_plain(&self) -> Option<&PhysicalExprRef> {
        match &self.value {
            Value::Plain(expression) if self.sentinels.is_none() => Some(expression),
            _ => None,
        }
    }

    /// The expression whose value alone decides whether a row can satisfy the inequality, if there is one. A dynamic
    /// filter can be put on it.
    pub fn filterable_expression(&self) -> Option<&PhysicalExprRef> {
        match &self.value {
            _ if self.always.is_some() => None,
            Value::Plain(expression) => Some(expression),
            Value::Solved(solution, Role::Target) if solution.keeps_target() => Some(&solution.target().over_input),
            _ => None,
        }
    }

    /// Whether it is an expression's values, or was solved from sums and differences of integers.
    pub fn is_linear(&self) -> bool {
        match &self.value {
            Value::Plain(_) => true,
            Value::Solved(solution, _) => solution.is_exact_on_integers(),
            Value::Absent | Value::Text(..) => false,
        }
    }

    /// Whether it is a limit that a stream can get past. A key that was solved from arithmetic may instead be the far
    /// end of a range that exists only because integers wrap around, and no stream passes that.
    pub fn can_expire_rows(&self) -> bool {
        match &self.value {
            Value::Plain(_) => true,
            Value::Solved(solution, role) => role.is_among(solution.written_ends()),
            Value::Absent | Value::Text(..) => false,
        }
    }

    pub fn data_type(&self, input: &Schema) -> Result<DataType> {
        match &self.value {
            Value::Plain(expression) => expression.data_type(input),
            Value::Absent => Ok(DataType::Boolean),
            Value::Text(..) => Ok(DataType::BinaryView),
            Value::Solved(solution, _) => Ok(solution.target().data_type.clone()),
        }
    }
}

/// Evaluates `keys` on a batch of `side`. A solution is computed once, even if both its ends are keys.
pub fn evaluate_keys(keys: &[KeyExpr], side: Side, batch: &RecordBatch) -> Result<Vec<KeyColumn>> {
    let mut known: Vec<(&Arc<Solution>, Solved)> = Vec::new();
    let mut columns = Vec::with_capacity(keys.len());
    for key in keys {
        let mut always = key.always.as_ref().map(|always| where_true(always, batch)).transpose()?;
        let (values, has_inexact_keys) = match &key.value {
            Value::Plain(expression) => (evaluate(expression, batch)?, false),
            Value::Absent => (Arc::new(BooleanArray::new_null(batch.num_rows())) as ArrayRef, false),
            Value::Text(expression, text_key) => text_key.of(&evaluate(expression, batch)?)?,
            Value::Solved(solution, role) => {
                let earlier =
                    known.iter().find(|(cached, _)| Arc::ptr_eq(cached, solution)).map(|(_, solved)| solved.clone());
                let solved = earlier.map_or_else(|| solution.solve(side, batch), Ok)?;
                known.push((solution, solved.clone()));
                let Solved { ends, overflowing } = solved;
                always = Some(always.map_or(overflowing.clone(), |always| &always | &overflowing));
                (if *role == Role::HighEnd { ends.high } else { ends.low }, overflowing.count_set_bits() > 0)
            }
        };
        columns.push(KeyColumn {
            values,
            always: always.filter(|always| always.count_set_bits() > 0),
            sentinels: key.sentinels,
            has_inexact_keys,
        });
    }
    Ok(columns)
}

/// Like [`evaluate_keys`] for one key, whose value is computed only where it matters: on the `wanted` rows for which
/// `always` is not true. So `r.a <> 0 AND 100 / r.a < s.b` raises no error, and nor does `r.a = 0 OR 100 / r.a < s.b`.
pub fn evaluate_guarded_key(
    key: &KeyExpr,
    side: Side,
    batch: &RecordBatch,
    wanted: &BooleanBuffer,
) -> Result<KeyColumn> {
    let mut always = BooleanBuffer::new_unset(batch.num_rows());
    if let Some(flag) = &key.always {
        always = where_true_among(flag, batch, wanted)?;
    }
    let wanted = wanted & &!&always;
    let rows = filter_record_batch(batch, &BooleanArray::new(wanted.clone(), None))?;
    let column = evaluate_keys(&[KeyExpr { always: None, ..key.clone() }], side, &rows)?.remove(0);
    if let Some(overflowing) = column.always {
        always |= &true_rows(scatter(&BooleanArray::new(overflowing, None), &wanted)?.as_boolean());
    }
    let always = Some(always).filter(|always| always.count_set_bits() > 0);
    Ok(KeyColumn { values: scatter(&column.values, &wanted)?, always, ..column })
}
