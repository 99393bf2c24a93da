//! Keeps a partition key comparable with text, although its type is a number or a date.
//!
//! DataFusion casts the text to the key's type. Where that cannot work, the key is cast to text instead:
//!
//! ```text
//! month = '9'              stays
//! day >= '2024-03'         CAST(day AS VARCHAR) >= '2024-03'
//! day LIKE '2024-%'        CAST(day AS VARCHAR) LIKE '2024-%'
//! ```

use std::collections::HashSet;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, cast};

use super::file_table::FileTable;
use crate::times::plan_nodes::{compared_operands, rewrite_expressions};

pub fn with_keys_as_text(plan: LogicalPlan) -> Result<LogicalPlan> {
    // The names that the keys have anywhere in the plan, collected from the scans upwards.
    let mut keys = HashSet::new();
    let plan = plan
        .transform_up_with_subqueries(|node| {
            match &node {
                LogicalPlan::TableScan(scan) => {
                    let table = source_as_provider(&scan.source).ok();
                    let table = table.as_ref().and_then(|table| table.downcast_ref::<FileTable>());
                    keys.extend(table.iter().flat_map(|table| &table.keys).map(|key| key.name().clone()));
                }
                LogicalPlan::Projection(projection) if !keys.is_empty() => {
                    for (expression, field) in projection.expr.iter().zip(projection.schema.fields()) {
                        keys.extend(is_key(&expression.clone().unalias(), &keys).then(|| field.name().clone()));
                    }
                }
                LogicalPlan::Aggregate(aggregate) if !keys.is_empty() => {
                    for expression in &aggregate.aggr_expr {
                        let is_extreme = matches!(expression, Expr::AggregateFunction(call)
                            if ["min", "max"].contains(&call.func.name()) && is_key(&call.params.args[0], &keys));
                        keys.extend(is_extreme.then(|| expression.schema_name().to_string()));
                    }
                }
                _ => {}
            }
            Ok(Transformed::no(node))
        })?
        .data;
    if keys.is_empty() {
        return Ok(plan);
    }
    let rewrite = |mut node| {
        // `USING` has its equalities as pairs.
        if let LogicalPlan::Join(join) = &mut node {
            let schema = merge_schema(&[&join.left, &join.right]);
            for pair in &mut join.on {
                let mut equality = pair.0.clone().eq(pair.1.clone());
                if cast_keys(&mut equality, &schema, &keys)
                    && let Expr::BinaryExpr(BinaryExpr { left, right, .. }) = equality
                {
                    *pair = (*left, *right);
                }
            }
        }
        rewrite_expressions(node, |part, schema| Ok(cast_keys(part, schema, &keys)))
    };
    Ok(plan.transform_up_with_subqueries(rewrite)?.data)
}

fn is_key(expression: &Expr, keys: &HashSet<String>) -> bool {
    matches!(expression, Expr::Column(column) | Expr::OuterReferenceColumn(_, column) if keys.contains(&column.name))
}

/// Returns whether `expression` has changed.
fn cast_keys(expression: &mut Expr, schema: &DFSchema, keys: &HashSet<String>) -> bool {
    use Operator::*;
    let is_equality = matches!(expression, Expr::BinaryExpr(BinaryExpr { op: Eq | NotEq, .. }));
    let (operands, is_pattern) = match expression {
        Expr::Like(like) | Expr::SimilarTo(like) => (vec![like.expr.as_mut()], true),
        Expr::BinaryExpr(BinaryExpr {
            left, op: RegexMatch | RegexIMatch | RegexNotMatch | RegexNotIMatch, ..
        }) => (vec![left.as_mut()], true),
        _ => (compared_operands(expression), false),
    };
    let is_text = |operand: &Expr| match operand.get_type(schema) {
        Ok(DataType::Dictionary(_, values)) => values.is_string(),
        data_type => data_type.is_ok_and(|data_type| data_type.is_string()),
    };
    let texts = Vec::from_iter(operands.iter().filter(|operand| is_text(operand)).map(|operand| match operand {
        Expr::Literal(value, _) => value.try_as_str().flatten().map(str::to_owned),
        _ => None,
    }));
    let mut has_changed = false;
    for key in operands.into_iter().filter(|operand| is_key(operand, keys)) {
        let Ok(data_type @ (DataType::Int64 | DataType::Date32)) = key.get_type(schema) else { continue };
        let needs_text = |text: &Option<String>| match text {
            // A date would lose the time that follows it.
            Some(text) if data_type == DataType::Date32 && text.len() > 10 => true,
            Some(text) => ScalarValue::try_from_string(text.clone(), &data_type).is_err(),
            // Dates have the same order as text, but numbers do not.
            None => is_equality || data_type == DataType::Date32,
        };
        if is_pattern || texts.iter().any(needs_text) {
            (*key, has_changed) = (cast(key.clone(), DataType::Utf8), true);
        }
    }
    has_changed
}
