//! Makes both sides of a join share one scan, if they read all rows of the same files.
//!
//! ```text
//! PrefapJoinExec                                  PrefapJoinExec
//!   DataSourceExec: s, projection=[id, t]   ──►     PrefapSharedScanExec: keeps=[t, w]
//!   DataSourceExec: s, projection=[t, w]              DataSourceExec: s, projection=[id, t, w]
//!                                                   PrefapSharedScanExec: replays
//!                                                     DataSourceExec: s, projection=[t, w]
//! ```

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_expr::projection::{ProjectionExpr, ProjectionExprs};
use datafusion::physical_expr::split_conjunction;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::windows::BoundedWindowAggExec;
use datafusion::physical_plan::{StatisticsArgs, StatisticsContext};

use crate::compat::file_sources::{common_source, file_scan, files_of};
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::shared_scan::{SharedScanExec, is_worth_keeping};
use crate::operators::zones::row_groups::only_moves_rows;
use crate::plan::{Plan, stacked};
use crate::side::Sides;

pub fn share_scans(plan: Plan) -> Result<Plan> {
    plan.transform_up(|node| Ok(with_shared_scan(&node)?.map_or(Transformed::no(node), Transformed::yes))).data()
}

fn with_shared_scan(plan: &Plan) -> Result<Option<Plan>> {
    // A merge reads both sides at once, and is meant to hold neither.
    let Some(spec) = PrefapJoinExec::spec_of(plan).filter(|spec| spec.declared_orders().is_none()) else {
        return Ok(None);
    };
    let chains = Sides::from_fn(|side| nodes_that_keep_all_rows(spec.input(side)));
    let scans = Sides::from_fn(|side| Arc::clone(&chains[side].1));
    let Some((both, right_columns)) = scan_for_both(&scans)? else { return Ok(None) };
    let shared = SharedScanExec::pair(&scans, both, right_columns);
    let inputs = Sides::try_from_fn(|side| stacked(&chains[side].0, Arc::clone(&shared[side])))?;
    Ok(Some(Arc::new(PrefapJoinExec::new(spec.with_stock(spec.stock.with_inputs(inputs)?)))))
}

/// The topmost nodes of `plan` that drop no row, and their input.
fn nodes_that_keep_all_rows(mut plan: &Plan) -> (Vec<Plan>, Plan) {
    let mut nodes = Vec::new();
    while plan.is::<ProjectionExec>() || plan.is::<BoundedWindowAggExec>() || only_moves_rows(plan) {
        nodes.push(Arc::clone(plan));
        plan = plan.children()[0];
    }
    (nodes, Arc::clone(plan))
}

/// A scan of the left columns and then the other right ones, and where in it the right columns are.
fn scan_for_both(scans: &Sides<Plan>) -> Result<Option<(Plan, Vec<usize>)>> {
    let (Some(left), Some(right)) = (file_scan(&scans.left), file_scan(&scans.right)) else { return Ok(None) };
    let source = read_the_same_rows(left, right).then(|| common_source(left, right)).flatten();
    let (Some(source), Some(columns), Some(of_right)) =
        (source, left.file_source.projection(), right.file_source.projection())
    else {
        return Ok(None);
    };
    let bytes = Sides::try_from_fn(|side| -> Result<_> {
        let statistics = StatisticsContext::new().compute(scans[side].as_ref(), &StatisticsArgs::new())?;
        Ok(statistics.total_byte_size.get_value().copied())
    })?;
    let is_too_large =
        bytes.left.zip(bytes.right).is_some_and(|(left, right)| !is_worth_keeping(&Sides { left, right }));
    if is_too_large || columns.iter().chain(of_right.iter()).any(|column| is_volatile(&column.expr)) {
        return Ok(None);
    }

    let mut columns = columns.as_ref().to_vec();
    let place = |wanted: &ProjectionExpr| {
        columns.iter().position(|column| column.expr.eq(&wanted.expr)).unwrap_or_else(|| {
            columns.push(wanted.clone());
            columns.len() - 1
        })
    };
    let right_columns = of_right.iter().map(place).collect();
    let Some(source) = source.try_pushdown_projection(&ProjectionExprs::new(columns))? else { return Ok(None) };
    let mut both = left.clone();
    both.file_source = source;
    Ok(Some((DataSourceExec::from_data_source(both), right_columns)))
}

/// Whether each partition of both scans has the same rows, apart from any that a dynamic filter lets the right skip.
fn read_the_same_rows(left: &FileScanConfig, right: &FileScanConfig) -> bool {
    let is_same_file = |(one, other): (&PartitionedFile, &PartitionedFile)| {
        (&one.object_meta, &one.range, &one.partition_values)
            == (&other.object_meta, &other.range, &other.partition_values)
            && one.extensions.is_empty()
            && other.extensions.is_empty()
    };
    let only_prunes = |filter| split_conjunction(&filter).iter().all(|part| part.is::<DynamicFilterPhysicalExpr>());
    let [one, other] = [left, right].map(|scan| {
        let adapter = scan.expr_adapter_factory.as_ref().map(|factory| Arc::as_ptr(factory).cast::<()>());
        let (table, sizes) =
            (scan.file_source.table_schema(), Vec::from_iter(scan.file_groups.iter().map(FileGroup::len)));
        let order = (&scan.output_ordering, scan.preserve_order);
        (&scan.object_store_url, scan.file_compression_type, table.table_schema(), adapter, sizes, order, scan.limit)
    });
    one == other
        && files_of(left).zip(files_of(right)).all(is_same_file)
        && left.limit.is_none()
        && left.file_source.filter().is_none()
        && right.file_source.filter().is_none_or(only_prunes)
}
