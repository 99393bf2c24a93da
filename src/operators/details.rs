//! What a node shows in `EXPLAIN`.

use std::fmt::{Formatter, Result};

use datafusion::common::JoinType;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use datafusion::physical_plan::DisplayFormatType;

use crate::condition::parts::Condition;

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
