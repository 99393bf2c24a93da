//! The join in `EXPLAIN`.

use std::fmt::{Formatter, Result};

use datafusion::common::JoinType;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};

use super::PrefapJoinExec;
use crate::operators::condition::Condition;
use crate::operators::execution::task::KeptOrder;

/// Named values, which the indent format puts on one line and the tree format on one line each.
pub struct Details {
    is_tree: bool,
    entries: Vec<String>,
}

impl Details {
    pub fn new(format: DisplayFormatType) -> Self {
        Self { is_tree: format == DisplayFormatType::TreeRender, entries: Vec::new() }
    }

    pub fn add(&mut self, name: &str, value: impl std::fmt::Display) {
        self.entries.push(format!("{name}={value}"));
    }

    /// Adds nothing for an empty list.
    pub fn add_list(&mut self, name: &str, values: Vec<String>) {
        match values.join(", ") {
            _ if values.is_empty() => {}
            list if self.is_tree => self.add(name, list),
            list => self.add(name, format_args!("[{list}]")),
        }
    }

    pub fn expression(&self, expression: &PhysicalExprRef) -> String {
        if self.is_tree { fmt_sql(expression.as_ref()).to_string() } else { expression.to_string() }
    }

    pub fn add_join(&mut self, join_type: JoinType, condition: &Condition) {
        if !self.is_tree || join_type != JoinType::Inner {
            self.add("join_type", format_args!("{join_type:?}"));
        }
        let compare = |left, operator: &dyn std::fmt::Display, right| {
            format!("{} {operator} {}", self.expression(left), self.expression(right))
        };
        let equals = if condition.nulls_match { "IS NOT DISTINCT FROM" } else { "=" };
        let equalities = condition.equalities.left.iter().zip(&condition.equalities.right);
        let mut on: Vec<_> = equalities.map(|(left, right)| compare(left, &equals, right)).collect();
        on.extend(condition.comparisons().map(|(left, operator, right)| compare(left, &operator, right)));
        let residuals = condition.residuals.iter().map(|residual| self.expression(&residual.expression)).collect();
        self.add_list("on", on);
        self.add_list("residual", residuals);
    }

    pub fn write(self, name: &str, f: &mut Formatter) -> Result {
        match self.is_tree {
            true => f.write_str(&self.entries.join("\n")),
            false => write!(f, "{name}: {}", self.entries.join(", ")),
        }
    }
}

impl PrefapJoinExec {
    pub(crate) fn details(&self, format: DisplayFormatType) -> Details {
        let mut details = Details::new(format);
        details.add("strategy", self.published.map_or("tuned", |published| published.name));
        if self.condition.has_equalities() {
            details.add("mode", if self.stock.is_partitioned() { "Partitioned" } else { "CollectLeft" });
        }
        details.add_join(self.join_type(), &self.condition);
        details
    }
}

impl DisplayAs for PrefapJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> Result {
        let mut details = self.details(format);
        for (name, filters) in [("left_bounds", &self.input_filters.left), ("right_bounds", &self.input_filters.right)]
        {
            details.add_list(name, filters.iter().map(|filter| details.expression(filter)).collect());
        }
        if let Some(fusion) = &self.fusion {
            fusion.describe(&mut details);
        } else if let Some(projection) = self.stock.projection().filter(|_| !details.is_tree) {
            let fields = self.shape.schema.fields().iter().zip(projection);
            let columns: Vec<_> = fields.map(|(field, column)| format!("{}@{column}", field.name())).collect();
            details.add("projection", format_args!("[{}]", columns.join(", ")));
        }
        match self.kept_order {
            KeptOrder::None => {}
            KeptOrder::Right => details.add("keeps_order", "right"),
            KeptOrder::RightThenLeft => details.add("keeps_order", "right_then_left"),
        }
        if let Some(fetch) = self.fetch {
            details.add("fetch", fetch);
        }
        details.write(self.name(), f)
    }
}
