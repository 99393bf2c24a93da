//! Lists the details that `EXPLAIN` shows for a join.

use datafusion::physical_plan::DisplayFormatType;

use super::kept_order::KeptOrder;
use super::spec::JoinSpec;
use crate::operators::details::Details;

pub fn describe(spec: &JoinSpec, format: DisplayFormatType) -> Details {
    let mut details = Details::new(format);
    details.add("strategy", spec.published.map_or("tuned", |published| published.name));
    if spec.condition.has_equalities() {
        details.add("mode", if spec.stock.is_partitioned() { "Partitioned" } else { "CollectLeft" });
    }
    details.add_join(spec.join_type(), &spec.condition);
    if let Some(top_k) = spec.mode.top_k() {
        details.add_first("best", top_k.count, top_k.keeps_ties, &top_k.order);
    }
    for (name, filters) in [("left_bounds", &spec.input_filters.left), ("right_bounds", &spec.input_filters.right)] {
        details.add_list(name, filters.iter().map(|filter| details.expression(filter)).collect());
    }
    if let Some(fusion) = spec.mode.fusion() {
        fusion.describe(&mut details);
    } else if let Some(projection) = spec.stock.projection().filter(|_| format != DisplayFormatType::TreeRender) {
        let schema = spec.stock.plan().schema();
        let fields = schema.fields().iter().zip(projection);
        let columns: Vec<_> = fields.map(|(field, column)| format!("{}@{column}", field.name())).collect();
        details.add("projection", format_args!("[{}]", columns.join(", ")));
    }
    match spec.kept_order {
        KeptOrder::None => {}
        KeptOrder::Right => details.add("keeps_order", "right"),
        KeptOrder::RightThenLeft => details.add("keeps_order", "right_then_left"),
    }
    if let Some(fetch) = spec.fetch {
        details.add("fetch", fetch);
    }
    details
}
