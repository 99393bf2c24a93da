//! Lets a statement name a column such as `Amount` without quotes.
//!
//! DataFusion turns unquoted identifiers into lower case, so it does not find such a column. `FileSession::sql` then
//! plans the statement a second time, with a table alias that renames the columns:
//!
//! ```text
//! before  SELECT Amount FROM 'a.csv'
//! after   SELECT Amount FROM 'a.csv' AS "a.csv" ("id", "amount")
//! ```
//!
//! In the same way, the columns of a BED, GTF or VCF file get their standard names, such as `chrom` for `column_1`.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, TableReference};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{Ident, TableAlias, TableAliasColumnDef, TableFactor, VisitorMut};

use super::file_table::FileTable;
use crate::sql::statement::visit_statement;

/// Renames the columns of the statement's tables to lower case. Returns `None` if that changes nothing.
///
/// A column keeps its name if `sql`, the statement's text, has it in quotes, or if another differs from it only in
/// case.
pub async fn without_capitals(
    context: &SessionContext,
    mut statement: Statement,
    sql: &str,
) -> Result<Option<Statement>> {
    let mut renaming = Renaming::default();
    for table in context.state().resolve_table_references(&statement)? {
        let Ok(provider) = context.table_provider(table.clone()).await else { continue };
        let names = Vec::from_iter(provider.schema().fields().iter().map(|field| field.name().clone()));
        let standard = provider.downcast_ref::<FileTable>().map_or(&[][..], |table| table.standard_names);
        let rename = |(position, name): (usize, &String)| {
            let is_unnamed = *name == format!("column_{}", position + 1) || (position == 0 && name.starts_with('#'));
            let is_written = || {
                sql.to_lowercase()
                    .match_indices(&name.to_lowercase())
                    .any(|(start, text)| !sql.as_bytes().get(start + text.len()).is_some_and(u8::is_ascii_digit))
            };
            if let Some(standard) = standard.get(position).filter(|_| is_unnamed && !is_written()) {
                return standard.to_string();
            }
            let lower = name.to_ascii_lowercase();
            let is_alias = |before: &str| before.trim_end().to_lowercase().ends_with(" as");
            let is_used = |quoted: &String| sql.match_indices(quoted).any(|(position, _)| !is_alias(&sql[..position]));
            let is_quoted = [format!("\"{name}\""), format!("`{name}`")].iter().any(is_used);
            let is_unique = names.iter().filter(|other| other.eq_ignore_ascii_case(name)).count() == 1;
            if is_unique && !is_quoted { lower } else { name.clone() }
        };
        let renamed = Vec::from_iter(names.iter().enumerate().map(rename));
        renaming.columns.extend((renamed != names).then_some((table, renamed)));
    }
    visit_statement(&mut statement, &mut renaming);
    Ok(renaming.has_changed.then_some(statement))
}

/// Counts the outer references and the joins without a condition in `plan`.
///
/// These are how a column with capitals is missed without an error: a subquery binds the name to an outer table, or a
/// `NATURAL JOIN` finds no common column. The renamed statement is preferred if it has fewer.
pub fn count_suspect_bindings(plan: &LogicalPlan) -> Result<usize> {
    let mut count = 0;
    plan.apply_with_subqueries(|node| {
        count += usize::from(matches!(node, LogicalPlan::Join(join) if join.on.is_empty() && join.filter.is_none()));
        node.apply_expressions(|root| {
            root.apply(|expr| {
                count += usize::from(matches!(expr, Expr::OuterReferenceColumn(..)));
                Ok(TreeNodeRecursion::Continue)
            })
        })
    })?;
    Ok(count)
}

/// Gives each table in `columns` an alias with those column names.
#[derive(Default)]
struct Renaming {
    columns: HashMap<TableReference, Vec<String>>,
    has_changed: bool,
}

impl VisitorMut for Renaming {
    type Break = ();

    fn post_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { name, alias, args: None, .. } = factor
            && alias.as_ref().is_none_or(|alias| alias.columns.is_empty())
            && let Ok(table) = object_name_to_table_reference(name.clone(), true)
            && let Some(columns) = self.columns.get(&table)
        {
            let name = Ident::with_quote('"', table.table());
            let column = |name: &String| TableAliasColumnDef { name: Ident::with_quote('"', name), data_type: None };
            let alias = alias.get_or_insert(TableAlias { explicit: true, name, columns: Vec::new(), at: None });
            alias.columns = columns.iter().map(column).collect();
            self.has_changed = true;
        }
        ControlFlow::Continue(())
    }
}
