//! Detects subqueries that compare equal although they scan different tables.
//!
//! `TableScan`'s `PartialEq` leaves out the table's source, and two calls of a table function have the same table name.
//! So DataFusion computes `(SELECT count(*) FROM range(10))` once, and also uses the result for
//! `(SELECT count(*) FROM range(99))`. The decorrelator puts the second under an alias, which makes the two differ.
//!
//! Upstream: none found.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::{LogicalPlan, Subquery};

/// The subqueries of one statement that have been checked so far.
#[derive(Debug, Default)]
pub struct SeenSubqueries(Vec<Subquery>);

impl SeenSubqueries {
    /// Whether DataFusion would mistake `subquery` for an earlier one. If not, it is remembered.
    pub fn needs_alias(&mut self, subquery: &Subquery) -> bool {
        let is_mistaken = self.0.iter().any(|other| other == subquery && tables_of(other) != tables_of(subquery));
        if !is_mistaken {
            self.0.push(subquery.clone());
        }
        is_mistaken
    }
}

/// The address of each table that `subquery` scans.
fn tables_of(subquery: &Subquery) -> Vec<*const ()> {
    let mut tables = Vec::new();
    let _ = subquery.subquery.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node {
            tables.push(Arc::as_ptr(&scan.source).cast());
        }
        Ok(TreeNodeRecursion::Continue)
    });
    tables
}
