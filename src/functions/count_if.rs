//! `count_if(condition)`, as in DuckDB: the number of rows on which it is true, or NULL if it is NULL on all.
//!
//! The simplifier makes a `sum` of it, which joins can compute without their pairs. The accumulator serves windows.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::sum;
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{Result, ScalarValue, not_impl_err};
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::function::{AccumulatorArgs, AggregateFunctionSimplification};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Expr, Signature, Volatility, cast};

pub fn count_if() -> Arc<AggregateUDF> {
    Arc::new(CountIf(Signature::exact(vec![DataType::Boolean], Volatility::Immutable), ["countif".to_owned()]).into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct CountIf(Signature, [String; 1]);

impl AggregateUDFImpl for CountIf {
    fn name(&self) -> &str {
        "count_if"
    }

    fn aliases(&self) -> &[String] {
        &self.1
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Int64)
    }

    fn simplify(&self) -> Option<AggregateFunctionSimplification> {
        Some(Box::new(|mut call, _| {
            call.func = sum_udaf();
            call.params.args = call.params.args.into_iter().map(|condition| cast(condition, DataType::Int64)).collect();
            Ok(Expr::AggregateFunction(call))
        }))
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if arguments.is_distinct {
            return not_impl_err!("count_if(DISTINCT …) with OVER");
        }
        Ok(Box::new(Counts::default()))
    }
}

#[derive(Debug, Default)]
struct Counts {
    trues: i64,
    /// The values that are not NULL.
    known: usize,
}

impl Accumulator for Counts {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.trues += values[0].as_boolean().true_count() as i64;
        self.known += values[0].len() - values[0].null_count();
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.trues -= values[0].as_boolean().true_count() as i64;
        self.known -= values[0].len() - values[0].null_count();
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.trues += sum(states[0].as_primitive::<Int64Type>()).unwrap_or(0);
        self.known += states[0].len() - states[0].null_count();
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.evaluate()?])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(ScalarValue::Int64((self.known > 0).then_some(self.trues)))
    }

    fn size(&self) -> usize {
        size_of::<Self>()
    }
}
