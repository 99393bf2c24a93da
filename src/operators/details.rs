//! Formats the details that a node shows in `EXPLAIN`.
//!
//! ```text
//! PrefapIntervalJoinExec: along=[ts@0, ts@0], join_type=Inner, on=[ts@0 - 5 <= ts@0, ts@0 >= ts@0]
//! ```

use std::fmt::{Formatter, Result};

use datafusion::common::JoinType;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use datafusion::physical_plan::{DisplayFormatType, displayable};

use crate::condition::decomposed::{Condition, KeyUse};
use crate::condition::key_expr::{KeyExpr, Role, Value};
use crate::condition::prefix::TextKey;
use crate::plan::Plan;
use crate::side::Side;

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

    /// Adds a list of values, or nothing if it is empty.
    pub fn add_list(&mut self, name: &str, values: Vec<String>) {
        match values.join(", ") {
            _ if values.is_empty() => {}
            list if self.is_tree => self.add(name, list),
            list => self.add(name, format_args!("[{list}]")),
        }
    }

    /// Lists the node names of a plan that runs inside this node, and so is not shown as a child.
    pub fn add_nodes(&mut self, name: &str, plan: &Plan) {
        let nodes = displayable(plan.as_ref()).indent(false).to_string();
        self.add_list(
            name,
            nodes.lines().map(|node| node.split(':').next().unwrap_or(node).trim().to_owned()).collect(),
        );
    }

    /// Formats an expression: as SQL in the tree format, and otherwise with column indices.
    pub fn expression(&self, expression: &PhysicalExprRef) -> String {
        if self.is_tree { fmt_sql(expression.as_ref()).to_string() } else { expression.to_string() }
    }

    /// Says that only the first `count` rows in `order` are kept.
    pub fn add_first(&mut self, name: &str, count: u32, with_ties: bool, order: &[PhysicalSortExpr]) {
        self.add(name, format_args!("{count}{}", if with_ties { " with ties" } else { "" }));
        self.add_list(
            "by",
            order.iter().map(|key| format!("{} {}", self.expression(&key.expr), key.options)).collect(),
        );
    }

    /// Adds the join type and, for each disjunct of the condition, up to three lists:
    ///
    /// - `on`: what the search itself checks (`anti_on` if it only sets match flags);
    /// - `residual`: what is then evaluated on each pair;
    /// - `pruned_by`: the one-sided subexpressions whose min and max rule pairs out by interval arithmetic.
    ///
    /// The names get a suffix from the second disjunct on, as in `on_2`.
    pub fn add_join(&mut self, join_type: JoinType, condition: &Condition) {
        if !self.is_tree || join_type != JoinType::Inner {
            self.add("join_type", format_args!("{join_type:?}"));
        }
        let equals = if condition.nulls_match { "IS NOT DISTINCT FROM" } else { "=" };
        let equalities = condition.equalities.left.iter().zip(&condition.equalities.right);
        let equalities: Vec<_> = equalities
            .map(|(left, right)| format!("{} {equals} {}", self.expression(left), self.expression(right)))
            .collect();
        for (position, disjunct) in condition.disjuncts(KeyUse::Exact).iter().enumerate() {
            let name = |name: &str| if position == 0 { name.to_owned() } else { format!("{name}_{}", position + 1) };
            let filters =
                Side::BOTH.into_iter().flat_map(|side| &disjunct.filters[side]).map(|filter| self.expression(filter));
            let comparisons =
                disjunct.comparisons().map(|(left, operator, right)| self.comparison(left, operator, right));
            let on = equalities.iter().cloned().chain(comparisons).chain(filters).collect();
            let residuals =
                disjunct.residuals.iter().map(|residual| self.expression(&residual.row.expression)).collect();
            let pruning_terms = disjunct
                .evaluator
                .iter()
                .flat_map(|evaluator| &evaluator.terms)
                .map(|term| self.expression(&term.over_input))
                .collect();
            self.add_list(&name(if disjunct.only_sets_marks { "anti_on" } else { "on" }), on);
            self.add_list(&name("residual"), residuals);
            self.add_list(&name("pruned_by"), pruning_terms);
        }
    }

    fn comparison(&self, left: &KeyExpr, operator: Operator, right: &KeyExpr) -> String {
        let compared = (left.value != Value::Absent)
            .then(|| format!("{} {operator} {}", self.value(&left.value), self.value(&right.value)));
        let flags = [left, right].into_iter().flat_map(|key| &key.always).map(|flag| self.expression(flag));
        compared.into_iter().chain(flags).collect::<Vec<_>>().join(" OR ")
    }

    /// Formats one operand of a comparison, which may have been derived from a `LIKE` prefix or solved from arithmetic.
    pub fn value(&self, value: &Value) -> String {
        match value {
            Value::Absent => "NULL".to_owned(),
            Value::Plain(operand) | Value::Text(operand, TextKey::Whole) => self.expression(operand),
            Value::Text(operand, TextKey::Prefix { is_last, .. }) => {
                format!(
                    "{}({})",
                    if *is_last { "last_with_prefix" } else { "first_with_prefix" },
                    self.expression(operand)
                )
            }
            Value::Solved(solution, role) => {
                let (target, source) =
                    (self.expression(&solution.target().over_input), self.expression(&solution.source));
                match role {
                    Role::Target => target,
                    Role::LowEnd => format!("lowest({target} WHERE {source})"),
                    Role::HighEnd => format!("highest({target} WHERE {source})"),
                }
            }
        }
    }

    /// Writes the entries, after the node's `name` unless the tree format has already shown that.
    pub fn write(self, name: &str, f: &mut Formatter) -> Result {
        match self.is_tree {
            true => f.write_str(&self.entries.join("\n")),
            false if self.entries.is_empty() => f.write_str(name),
            false => write!(f, "{name}: {}", self.entries.join(", ")),
        }
    }
}
