//! Refuses a correlated CTE whose outer reference would change its meaning where the CTE is used.
//!
//! DataFusion copies a CTE's plan into each use, and its outer references are only names. In
//! `WITH d AS (… r.k …) SELECT (SELECT count(*) FROM d) FROM r`, the copy would read the inner `r`.
//!
//! Upstream: none found.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, plan_datafusion_err};
use datafusion::sql::sqlparser::ast::{Expr, Ident, Query, Select, TableFactor, Visit, Visitor, VisitorMut};

/// An AST visitor that stops at the first such CTE, and holds the error for it.
#[derive(Debug, Default)]
pub struct CteCheck(pub Option<DataFusionError>);

impl VisitorMut for CteCheck {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        for cte in query.with.iter().flat_map(|with| &with.cte_tables) {
            let inside = Names::of(&cte.query);
            let outer = Vec::from_iter(inside.qualifiers.into_iter().filter(|name| !inside.aliases.contains(name)));
            let mut search = Capture { cte: normalized(&cte.alias.name), outer };
            if let ControlFlow::Break(table) = Visit::visit(&query.body, &mut search) {
                self.0 = Some(plan_datafusion_err!(
                    "WITH {} reads the outer table {table}, and is used in a subquery of another table of that name; \
                     give one of the two an alias",
                    cte.alias.name
                ));
                return ControlFlow::Break(());
            }
        }
        ControlFlow::Continue(())
    }
}

/// Finds a `SELECT` that has one of the `outer` names in its `FROM`, and uses the CTE in a subquery.
struct Capture {
    cte: String,
    outer: Vec<String>,
}

impl Visitor for Capture {
    type Break = String;

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<String> {
        let items =
            select.from.iter().flat_map(|from| from.joins.iter().map(|join| &join.relation).chain([&from.relation]));
        let Some(table) = items.clone().filter_map(alias_of).find(|name| self.outer.contains(name)) else {
            return ControlFlow::Continue(());
        };
        let uses = |names: Names| names.tables.iter().filter(|&name| *name == self.cte).count();
        let is_lateral = |item: &&TableFactor| matches!(item, TableFactor::Derived { lateral: true, .. });
        let as_sibling: usize = items.filter(|item| !is_lateral(item)).map(|item| uses(Names::of(item))).sum();
        if uses(Names::of(select)) > as_sibling { ControlFlow::Break(table) } else { ControlFlow::Continue(()) }
    }
}

/// The table names that occur anywhere in a part of a statement.
#[derive(Default)]
struct Names {
    tables: Vec<String>,
    /// The name by which each `FROM` item is referred to: its alias, or else its table's name.
    aliases: Vec<String>,
    /// The `r` of each `r.k`.
    qualifiers: Vec<String>,
}

impl Names {
    fn of(part: &impl Visit) -> Self {
        let mut names = Self::default();
        let _ = part.visit(&mut names);
        names
    }
}

impl Visitor for Names {
    type Break = ();

    fn pre_visit_table_factor(&mut self, item: &TableFactor) -> ControlFlow<()> {
        self.tables.extend(table_of(item));
        self.aliases.extend(alias_of(item));
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        if let Expr::CompoundIdentifier(parts) = expr
            && let [table, _] = &parts[..]
        {
            self.qualifiers.push(normalized(table));
        }
        ControlFlow::Continue(())
    }
}

fn table_of(item: &TableFactor) -> Option<String> {
    let TableFactor::Table { name, .. } = item else { return None };
    name.0.last()?.as_ident().map(normalized)
}

fn alias_of(item: &TableFactor) -> Option<String> {
    match item {
        TableFactor::Table { alias: Some(alias), .. } | TableFactor::Derived { alias: Some(alias), .. } => {
            Some(normalized(&alias.name))
        }
        _ => table_of(item),
    }
}

fn normalized(name: &Ident) -> String {
    if name.quote_style.is_some() { name.value.clone() } else { name.value.to_lowercase() }
}
