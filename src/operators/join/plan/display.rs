//! Lists the details that `EXPLAIN` shows for a join.

use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_plan::DisplayFormatType;

use super::group::{GroupJoin, Reducer, Uniqueness};
use super::kept_order::KeptOrder;
use super::spec::JoinSpec;
use crate::operators::details::Details;
use crate::side::Side;

pub fn describe(spec: &JoinSpec, format: DisplayFormatType) -> Details {
    let mut details = Details::new(format);
    details.add("strategy", spec.published.map_or("tuned", |published| published.name));
    if spec.condition.has_equalities() {
        details.add("mode", if spec.stock.is_partitioned() { "Partitioned" } else { "CollectLeft" });
    }
    details.add_join(spec.join_type(), &spec.condition);
    if let Some(group) = spec.mode.group() {
        describe_group(group, &mut details);
    } else if let Some(top_k) = spec.mode.top_k() {
        let score = top_k.score.iter().map(|score| PhysicalSortExpr::new(score.key.over_inputs(), score.options));
        details.add_first(
            "best",
            top_k.count,
            top_k.keeps_ties,
            &Vec::from_iter(score.chain(top_k.order.iter().cloned())),
        );
    }
    match spec.mode.top_k().and_then(|top_k| top_k.score.as_ref()) {
        Some(score) if score.is_shared => details.add("search", "best_first_overall"),
        Some(score) => details.add("search", if score.is_bounded { "best_first" } else { "all_matches" }),
        None => {}
    }
    for (name, filters) in [("left_bounds", &spec.input_filters.left), ("right_bounds", &spec.input_filters.right)] {
        details.add_list(name, filters.iter().map(|filter| details.expression(filter)).collect());
    }
    let shows_projection =
        format != DisplayFormatType::TreeRender && spec.mode.group().is_none_or(|group| group.top_k().is_some());
    if let Some(fusion) = spec.mode.fusion() {
        fusion.describe(&mut details);
    } else if let Some(projection) = spec.stock.projection().filter(|_| shows_projection) {
        let schema = spec.stock.plan().schema();
        let fields = schema.fields().iter().zip(projection);
        let columns: Vec<_> = fields.map(|(field, column)| format!("{}@{column}", field.name())).collect();
        details.add("projection", format_args!("[{}]", columns.join(", ")));
    }
    if let Some(declared) = spec.declared_orders() {
        let show = |key: &PhysicalSortExpr| format!("{} {}", details.expression(&key.expr), key.options);
        let along = Side::BOTH.map(|side| Vec::from_iter(declared.orders[side].iter().map(show)).join(" then "));
        details.add_list("merge_along", along.into());
    }
    match spec.kept_order {
        KeptOrder::None => {}
        KeptOrder::Right if spec.merge.as_ref().is_some_and(|merge| merge.outer() == Side::Left) => {
            details.add("keeps_order", "left")
        }
        KeptOrder::Right => details.add("keeps_order", "right"),
        KeptOrder::RightThenLeft => details.add("keeps_order", "right_then_left"),
    }
    if let Some(fetch) = spec.fetch {
        details.add("fetch", fetch);
    }
    details
}

fn describe_group(group: &GroupJoin, details: &mut Details) {
    let side = if group.outer == Side::Left { "left" } else { "right" };
    details.add("outer", side);
    match group.uniqueness {
        Uniqueness::Known { .. } => details.add("of_each", "row"),
        Uniqueness::Unknown => {
            details.add_list("of_each", group.keys.iter().map(|key| details.expression(key)).collect())
        }
    }
    match &group.reducer {
        Reducer::TopK(top_k) => {
            let order = top_k.order.iter().map(|(key, options)| PhysicalSortExpr::new(key.over_inputs(), *options));
            details.add_first("best", top_k.search.count, top_k.ties_share_ranks, &Vec::from_iter(order));
        }
        Reducer::Aggregates(plan) => {
            if let Some(limit) = &plan.limit {
                details.add_first("best", limit.count, false, &limit.order);
            }
            let aggregates = plan
                .shortcuts
                .aggregates
                .iter()
                .map(|aggregate| format!("{} by {}", aggregate.name, aggregate.way.name()));
            details.add_list(if plan.is_partial { "partial_aggr" } else { "aggr" }, aggregates.collect());
            let guards = plan.shortcuts.guards.iter().map(|guard| details.expression(&guard.predicate.over_inputs()));
            details.add_list("guards", guards.collect());
        }
    }
}
