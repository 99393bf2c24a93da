//! Decides whether a node and its decoded copy give the same rows.
//!
//! `ExecutionPlan` has no equality, and `round_trip.rs` needs one. Both nodes must have the same schema, partition
//! count and limit. The rest depends on the kind of node:
//!
//! | Node | Compared by |
//! |---|---|
//! | One that an extension codec encodes | The codec's bytes, and the plans and expressions nested in them |
//! | A file scan | The fields that decide its rows |
//! | Another data source | Its line in `EXPLAIN` |
//! | Any other | Its `Debug` text (`debug_text.rs`), and the functions that it calls |

use std::cell::RefCell;
use std::fmt::Debug;
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{CsvSource, FileScanConfig, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::logical_expr::{HigherOrderUDF, ScalarUDF};
use datafusion::physical_expr::{HigherOrderFunctionExpr, PhysicalExprRef, ScalarFunctionExpr};
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::{ExecutionPlanProperties, displayable};
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::{PhysicalExprNode, PhysicalPlanNode};

use super::debug_text::have_same_fields;
use super::file_scans::hidden_scan;
use super::opaque::with_opaque_inputs;
use crate::compat::file_sources::{file_scan, files_of};
use crate::compat::scan_options::ScanOptions;
use crate::plan::Plan;

/// Compares two whole plans, node by node.
pub fn is_same_plan(plan: &Plan, copy: &Plan, codec: &dyn PhysicalExtensionCodec) -> Result<bool> {
    Ok(is_same_node(plan, copy, codec)? && are_same_plans(&plan.children(), &copy.children(), codec)?)
}

fn are_same_plans(plans: &[&Plan], copies: &[&Plan], codec: &dyn PhysicalExtensionCodec) -> Result<bool> {
    let and_next = |same, (plan, copy): (&&Plan, &&Plan)| Ok(same && is_same_plan(plan, copy, codec)?);
    plans.iter().zip(copies).try_fold(plans.len() == copies.len(), and_next)
}

/// Compares two nodes, but not their inputs.
pub fn is_same_node(node: &Plan, copy: &Plan, codec: &dyn PhysicalExtensionCodec) -> Result<bool> {
    let node = hidden_scan(node).unwrap_or(node);
    // The limit and `null_aware` are compared here because a hash join's `Debug` leaves them out.
    let outline = |node: &Plan| {
        let is_null_aware = node.downcast_ref::<HashJoinExec>().map(|join| join.null_aware);
        (node.schema(), node.output_partitioning().partition_count(), node.fetch(), is_null_aware)
    };
    if outline(node) != outline(copy) {
        return Ok(false);
    }
    if let (Some(encoded), Some(copied)) = (Encoded::of(node, codec), Encoded::of(copy, codec)) {
        return encoded.is_same(&copied, codec);
    }
    let is_same = match (file_scan(node), file_scan(copy)) {
        (Some(scan), Some(copied)) => have_same_fields(&scan_fields(scan), &scan_fields(copied)),
        // For a table in memory, `Debug` would print all its rows.
        _ if node.is::<DataSourceExec>() => {
            displayable(node.as_ref()).one_line().to_string() == displayable(copy.as_ref()).one_line().to_string()
        }
        _ => have_same_fields(&with_opaque_inputs(node)?, &with_opaque_inputs(copy)?),
    };
    Ok(is_same && Functions::of(&expressions_of(node)?)? == Functions::of(&expressions_of(copy)?)?)
}

/// What decides the rows of a file scan, whose own `Debug` shows little more than `EXPLAIN`.
fn scan_fields(scan: &FileScanConfig) -> impl Debug {
    let source = &scan.file_source;
    let file = |file: &PartitionedFile| {
        let place = (file.object_meta.location.clone(), file.object_meta.size, file.range.clone());
        (place, file.partition_values.clone(), file.extensions.len())
    };
    let files = (&scan.object_store_url, Vec::from_iter(files_of(scan).map(file)));
    let rows = (source.table_schema(), source.projection(), source.filter(), scan.limit, &scan.output_ordering);
    let reading = (source.file_type(), ScanOptions::of(scan), scan.expr_adapter_factory.is_some());
    let csv = source.downcast_ref::<CsvSource>().map(|csv| {
        let syntax = (csv.delimiter(), csv.quote(), csv.escape(), csv.comment());
        (syntax, csv.has_header(), csv.newlines_in_values(), csv.truncate_rows())
    });
    let parquet = source.downcast_ref::<ParquetSource>().map(ParquetSource::table_parquet_options);
    (files, rows, reading, csv, parquet.map(|options| (&options.global, &options.crypto)))
}

fn expressions_of(node: &Plan) -> Result<Vec<PhysicalExprRef>> {
    let mut expressions = Vec::new();
    node.apply_expressions(&mut |expression| {
        expressions.push(Arc::clone(expression));
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(expressions)
}

/// The functions that some expressions call.
///
/// `Debug` shows them only by name, and a session may have given a built-in name to another function.
#[derive(Default, PartialEq)]
struct Functions {
    scalar: Vec<ScalarUDF>,
    higher_order: Vec<HigherOrderUDF>,
}

impl Functions {
    fn of(expressions: &[PhysicalExprRef]) -> Result<Self> {
        let mut found = Self::default();
        for expression in expressions {
            expression.apply(|part| {
                found.scalar.extend(part.downcast_ref::<ScalarFunctionExpr>().map(|call| call.fun().clone()));
                found
                    .higher_order
                    .extend(part.downcast_ref::<HigherOrderFunctionExpr>().map(|call| call.fun().clone()));
                Ok(TreeNodeRecursion::Continue)
            })?;
        }
        Ok(found)
    }
}

/// A node that a codec sends: the codec's own bytes, and the plans and expressions that it leaves to DataFusion.
///
/// The codec knows which of its node's fields matter, but not whether DataFusion keeps all of those parts.
#[derive(Default)]
struct Encoded {
    bytes: Vec<u8>,
    plans: RefCell<Vec<Plan>>,
    expressions: RefCell<Vec<PhysicalExprRef>>,
}

impl Encoded {
    fn of(node: &Plan, codec: &dyn PhysicalExtensionCodec) -> Option<Self> {
        let (parts, mut bytes) = (Self::default(), Vec::new());
        codec.try_encode(Arc::clone(node), &mut bytes, &parts).ok()?;
        Some(Self { bytes, ..parts })
    }

    fn is_same(&self, other: &Self, codec: &dyn PhysicalExtensionCodec) -> Result<bool> {
        let (plans, expressions) = (self.plans.borrow(), self.expressions.borrow());
        let (other_plans, other_expressions) = (other.plans.borrow(), other.expressions.borrow());
        Ok(self.bytes == other.bytes
            && have_same_fields(&*expressions, &*other_expressions)
            && Functions::of(&expressions)? == Functions::of(&other_expressions)?
            && are_same_plans(&Vec::from_iter(plans.iter()), &Vec::from_iter(other_plans.iter()), codec)?)
    }
}

/// Collects the parts instead of encoding them.
impl PhysicalProtoConverterExtension for Encoded {
    fn execution_plan_to_proto(&self, plan: &Plan, _: &dyn PhysicalExtensionCodec) -> Result<PhysicalPlanNode> {
        self.plans.borrow_mut().push(Arc::clone(plan));
        Ok(PhysicalPlanNode::default())
    }

    fn physical_expr_to_proto(
        &self,
        expression: &PhysicalExprRef,
        _: &dyn PhysicalExtensionCodec,
    ) -> Result<PhysicalExprNode> {
        self.expressions.borrow_mut().push(Arc::clone(expression));
        Ok(PhysicalExprNode::default())
    }

    fn proto_to_execution_plan(&self, _: &PhysicalPlanNode, _: &PhysicalPlanDecodeContext) -> Result<Plan> {
        internal_err!("a codec decodes a plan while it encodes")
    }

    fn proto_to_physical_expr(
        &self,
        _: &PhysicalExprNode,
        _: &Schema,
        _: &PhysicalPlanDecodeContext,
    ) -> Result<PhysicalExprRef> {
        internal_err!("a codec decodes an expression while it encodes")
    }
}
