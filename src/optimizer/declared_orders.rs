//! Finds the limits of a join's band, and declared orders in which both inputs advance along it.
//!
//! The inner side has to be ordered by a column that one end of the band follows, and the outer side by one that the
//! other end follows. Both orders may start with the same equalities. With `s` as the inner side, and ascending orders:
//!
//! ```text
//! ON r.chrom = s.chrom AND s.lo < r.hi AND r.lo < s.hi
//!
//! s ordered by chrom, lo     s.lo < r.hi: a row of r is complete once s.lo has passed its hi
//! r ordered by chrom, lo     r.lo < s.hi: a row of s expires once r.lo has passed its hi
//! ```

use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlanProperties;

use crate::algorithm::encode::narrow;
use crate::algorithm::encode::types::value_type;
use crate::compat::false_orders::has_reliable_order;
use crate::condition::decomposed::{Condition, KeyUse};
use crate::condition::infallible::is_infallible;
use crate::condition::key_expr::{KeyExpr, Role, Value};
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::merge_plan::{Clock, DeclaredOrders, Latest, Merge};
use crate::operators::join::plan::spec::JoinSpec;
use crate::operators::progress_reporters::progress_report;
use crate::operators::streams::monotone_column::{MonotoneColumn, monotone_column_of_key};
use crate::operators::zones::zone_keys::{ZoneColumn, ZoneKeys};
use crate::output::kernels::can_always_concat;
use crate::output::unpaired_rows::UnpairedRows;
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// The merge of `spec` with this `outer` side, without declared orders. `None` if the join cannot be one.
pub fn merge_of(spec: &JoinSpec, outer: Side) -> Option<Merge> {
    let (inner, top_k) = (outer.other(), spec.mode.top_k());
    let is_possible = UnpairedRows::of(spec.join_type(), inner).is_none()
        && spec.published.is_none()
        && spec
            .mode
            .group()
            .is_none_or(|group| group.outer == outer && (group.streams_rows() || !group.keys.is_empty()))
        && top_k.is_none_or(|top_k| outer == Side::Right && top_k.score.as_ref().is_none_or(|score| !score.is_shared));
    let (mut keys, latest) =
        (ZoneKeys::new(&spec.condition, inner, &spec.input(Side::Left).schema()), latest_of(spec, inner));
    if latest.is_some() {
        keys.close_band();
    }
    (is_possible && keys.is_two_sided()).then_some(Merge { keys, latest, declared: None })
}

/// `None` unless the join wants the nearest rows by its only inequality.
fn latest_of(spec: &JoinSpec, inner: Side) -> Option<Latest> {
    let top_k = spec.mode.top_k().or_else(|| spec.mode.group()?.aggregates()?.limit.as_ref())?;
    let ([disjunct], schema) = (spec.condition.disjuncts(KeyUse::Exact), spec.input(inner).schema()) else {
        return None;
    };
    let (&[inequality], [order, later @ ..]) = (&disjunct.indexing(inner)[..], &top_k.order[..]) else { return None };
    let key = disjunct.keys[inner][inequality.indexed].as_plain()?;
    let data_type = key.data_type(&schema).ok()?;
    let applies = top_k.score.is_none()
        && key == &order.expr
        && inequality.descending != order.options.descending
        && disjunct.residuals.is_empty()
        && spec.condition.common.inequalities == disjunct.inequalities
        && spec.condition.common.keys == disjunct.keys
        && disjunct.filters[inner].iter().all(|filter| is_infallible(filter, &schema))
        && narrow::always_fits(&data_type)
        && can_always_concat(&schema);
    applies.then(|| Latest {
        count: top_k.count as usize,
        is_strict: inequality.strict,
        keeps_ties: top_k.keeps_ties || !later.is_empty() || data_type.is_floating(),
        equalities: spec.condition.equalities.clone(),
        nulls_match: spec.condition.nulls_match,
        filters: disjunct.filters[inner].clone(),
    })
}

/// The orders in which `inputs` can be merged, for a join with so many output `partitions`.
pub fn declared_orders(
    merge: &Merge,
    condition: &Condition,
    inputs: &Sides<Plan>,
    partitions: usize,
) -> Option<DeclaredOrders> {
    let (inner, equalities) = (merge.inner(), &condition.equalities);
    let equality_of = |key: &PhysicalSortExpr| {
        let is_float =
            key.expr.data_type(&inputs[inner].schema()).is_ok_and(|data_type| value_type(&data_type).is_floating());
        let position = equalities[inner].iter().position(|operand| operand == &key.expr).filter(|_| !is_float)?;
        Some(Sides::from_fn(|side| PhysicalSortExpr::new(Arc::clone(&equalities[side][position]), key.options)))
    };
    let orderings = inputs[inner].equivalence_properties().oeq_class().iter();
    let prefixes = orderings.map(|ordering| Vec::from_iter(ordering.iter().map_while(equality_of)));
    let prefixes = Vec::from_iter(prefixes.flat_map(|all| (0..=all.len()).map(move |groups| all[..groups].to_vec())));
    let is_stream = inputs[inner].boundedness().is_unbounded();
    prefixes.iter().flat_map(|prefix| [(prefix, false), (prefix, true)]).find_map(|(prefix, descending)| {
        let found = Sides::try_from_fn(|side| {
            let prefix = Vec::from_iter(prefix.iter().map(|keys| keys[side].clone()));
            clock_of(merge, condition, (side, &inputs[side]), (&prefix, descending), is_stream).ok_or(())
        });
        let Sides { left, right } = found.ok()?;
        Some(DeclaredOrders {
            orders: Sides { left: left.1, right: right.1 },
            clocks: Sides { left: left.0, right: right.0 },
            groups: prefix.len(),
            are_required: true,
            may_stop_early: false,
            partitions,
            progress_lookup: progress_report,
        })
    })
}

/// The clock of one side, and an order of its input that starts with `prefix` and then runs along that.
fn clock_of(
    merge: &Merge,
    condition: &Condition,
    (side, input): (Side, &Plan),
    (prefix, descending): (&[PhysicalSortExpr], bool),
    is_stream: bool,
) -> Option<(Clock, LexOrdering)> {
    let (keys, schema, known) = (&merge.keys, input.schema(), input.equivalence_properties());
    keys.limits.iter().enumerate().find_map(|(position, &limit)| {
        let operands = Sides::from_fn(|side| &keys.keys[side][keys.column_of(side, limit)]);
        let key = operands[side];
        let column = monotone_column_of_key(key, side, &schema)?;
        let data_type = key.data_type(&schema).ok()?;
        let advances = (limit.descending == descending) == (side == keys.inner)
            && Side::BOTH
                .into_iter()
                .all(|side| operands[side].can_expire_rows() && condition.common.keys[side].contains(operands[side]))
            && (value_type(&data_type).is_numeric() || value_type(&data_type).is_temporal())
            && (is_stream || (key.is_linear() && !matches!(data_type, DataType::Time32(_) | DataType::Time64(_))))
            && rises(key, side, &column, input);
        let time: PhysicalExprRef = Arc::new(column.column.clone());
        let candidates = [false, true].map(|nulls_first| {
            [prefix, &[PhysicalSortExpr::new(Arc::clone(&time), SortOptions { descending, nulls_first })]].concat()
        });
        let start =
            candidates.into_iter().find(|order| advances && known.ordering_satisfy(order.clone()).unwrap_or(false))?;
        let is_reliable = |key: &PhysicalSortExpr| {
            input.boundedness().is_unbounded() || has_reliable_order(input, &key.expr, is_merge)
        };
        // The outer side's order is reported, so all of it is checked. That check takes -0.0 and 0.0 as equal.
        let is_float = schema.field(column.column.index()).data_type().is_floating();
        let longer =
            known.oeq_class().iter().find(|ordering| side != keys.inner && !is_float && ordering.starts_with(&start));
        let later = longer
            .into_iter()
            .flat_map(|ordering| &ordering[start.len()..])
            .take_while(|key| key.expr.is::<Column>() && is_reliable(key));
        let order = LexOrdering::new(start.iter().chain(later).cloned())
            .filter(|order| order.len() >= start.len() && order.starts_with(&start) && start.iter().all(is_reliable))?;
        Some((Clock { column, limit: position }, order))
    })
}

fn is_merge(plan: &Plan) -> bool {
    PrefapJoinExec::spec_of(plan).is_some_and(|spec| spec.declared_orders().is_some())
}

/// Whether an end that was solved from arithmetic rises with its `column`, as that of `r.t + s.t <= 5` does not.
fn rises(key: &KeyExpr, side: Side, column: &MonotoneColumn, input: &Plan) -> bool {
    let at = |value: i64| {
        let value = ScalarValue::from(value).cast_to(input.schema().field(column.column.index()).data_type()).ok()?;
        let key = column.key_watermark((key, side), (&value, false), &input.schema()).ok()??;
        Some(ZoneColumn::new(&key)?.keys[0])
    };
    !matches!(key.value, Value::Solved(_, Role::LowEnd | Role::HighEnd))
        || at(50).zip(at(100)).is_some_and(|(low, high)| low < high)
}
