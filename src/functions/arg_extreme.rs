//! `arg_max(value, key)` and `arg_min`, as in DuckDB: the value of the row with the greatest or the least key.
//!
//! Rows in which either is NULL do not count. The simplifier makes a `first_value` of them, which joins can compute
//! without their pairs. The accumulator serves windows.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::utils::take_function_args;
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::logical_expr::function::{AccumulatorArgs, AggregateFunctionSimplification, StateFieldsArgs};
use datafusion::logical_expr::utils::{conjunction, format_state_name};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Expr, Signature, Volatility};

use crate::expressions::valid_rows;

pub fn arg_extremes() -> [Arc<AggregateUDF>; 2] {
    [(["arg_max", "argmax"], Ordering::Greater), (["arg_min", "argmin"], Ordering::Less)].map(
        |([name, alias], better)| {
            let signature = Signature::any(2, Volatility::Immutable);
            Arc::new(ArgExtreme { name, aliases: [alias.to_owned()], better, signature }.into())
        },
    )
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct ArgExtreme {
    name: &'static str,
    aliases: [String; 1],
    /// How a better key compares with a worse one.
    better: Ordering,
    signature: Signature,
}

impl AggregateUDFImpl for ArgExtreme {
    fn name(&self) -> &str {
        self.name
    }

    fn aliases(&self) -> &[String] {
        &self.aliases
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn simplify(&self) -> Option<AggregateFunctionSimplification> {
        let (name, ascending) = (self.name, self.better.is_lt());
        Some(Box::new(move |mut call, _| {
            let [value, key] = take_function_args(name, std::mem::take(&mut call.params.args))?;
            let known = [value.clone().is_not_null(), key.clone().is_not_null()];
            call.params.filter =
                conjunction(call.params.filter.take().map(|filter| *filter).into_iter().chain(known)).map(Box::new);
            call.params.order_by.insert(0, key.sort(ascending, false));
            (call.func, call.params.args, call.params.distinct) = (first_value_udaf(), vec![value], false);
            Ok(Expr::AggregateFunction(call))
        }))
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let fields = arguments.input_fields.iter().zip(["value", "key"]);
        Ok(fields
            .map(|(field, name)| {
                field.as_ref().clone().with_name(format_state_name(arguments.name, name)).with_nullable(true).into()
            })
            .collect())
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.contenders(&arguments, false)
    }

    fn create_sliding_accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.contenders(&arguments, true)
    }
}

impl ArgExtreme {
    fn contenders(&self, arguments: &AccumulatorArgs, slides: bool) -> Result<Box<dyn Accumulator>> {
        let nulls = arguments
            .expr_fields
            .iter()
            .map(|field| ScalarValue::try_new_null(field.data_type()))
            .collect::<Result<_>>()?;
        Ok(Box::new(Contenders { better: self.better, slides, nulls, rows: VecDeque::new(), added: 0, retracted: 0 }))
    }
}

/// A monotonic queue: the rows that no later row beats, of which the first is the best.
#[derive(Debug)]
struct Contenders {
    better: Ordering,
    /// Whether rows will be retracted. Otherwise only the best is kept.
    slides: bool,
    /// The state without any row.
    nulls: Vec<ScalarValue>,
    /// The number, the value and the key of each.
    rows: VecDeque<(usize, ScalarValue, ScalarValue)>,
    added: usize,
    retracted: usize,
}

impl Accumulator for Contenders {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> Result<()> {
        for row in (&valid_rows(&columns[0]) & &valid_rows(&columns[1])).set_indices() {
            let key = ScalarValue::try_from_array(&columns[1], row)?;
            while self.rows.back().is_some_and(|(_, _, last)| key.partial_cmp(last) == Some(self.better)) {
                self.rows.pop_back();
            }
            if self.slides || self.rows.is_empty() {
                self.rows.push_back((self.added + row, ScalarValue::try_from_array(&columns[0], row)?, key));
            }
        }
        self.added += columns[0].len();
        Ok(())
    }

    fn retract_batch(&mut self, columns: &[ArrayRef]) -> Result<()> {
        self.retracted += columns[0].len();
        self.rows.drain(..self.rows.partition_point(|(number, ..)| *number < self.retracted));
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        self.slides
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(self.rows.front().map_or_else(|| self.nulls.clone(), |(_, value, key)| vec![value.clone(), key.clone()]))
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(self.rows.front().map_or(&self.nulls[0], |(_, value, _)| value).clone())
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.rows.iter().map(|(_, value, key)| value.size() + key.size()).sum::<usize>()
    }
}
