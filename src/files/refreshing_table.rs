//! Inspects a table's files again when they have changed.
//!
//! A `TextTable` is tied to the files that were inspected, down to the offset of each one's first row. So before each
//! scan, the files are listed and their sizes and modification times compared with those at the last inspection.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, ToDFSchema};
use datafusion::datasource::TableType;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{CreateExternalTable, Expr};
use parking_lot::Mutex;

use super::inspect::SchemaOrigin;
use super::locate::{FileFilter, FileStamp, Located, Locator, stamps_of};
use super::opening::{Table, open_as_stock, open_text};
use super::text_table::TextTable;
use crate::plan::Plan;

/// Wraps a `TextTable`, and makes it anew with the same columns when its files have changed.
#[derive(Debug)]
pub struct RefreshingTable {
    locator: Arc<Locator>,
    command: CreateExternalTable,
    /// One filter for each location of `command`.
    file_filters: Vec<FileFilter>,
    current: Mutex<(Vec<FileStamp>, Table)>,
}

impl RefreshingTable {
    /// Calls `open_text`, and wraps a `TextTable`. A `ListingTable` lists its files for each scan, and needs no
    /// wrapper.
    ///
    /// `stamps` are those of `locations`, taken before the files are read.
    pub async fn open(
        state: &dyn Session,
        locator: &Arc<Locator>,
        command: &CreateExternalTable,
        locations: &[Located],
        stamps: &[FileStamp],
    ) -> Result<Option<Table>> {
        Ok(open_text(state, command, SchemaOrigin::Statement, locations).await?.map(|table| {
            if !table.is::<TextTable>() {
                return table;
            }
            let file_filters = locations.iter().map(|place| place.file_filter).collect();
            let current = Mutex::new((stamps.to_vec(), table));
            Arc::new(Self { locator: Arc::clone(locator), command: command.clone(), file_filters, current })
        }))
    }

    /// The table for the files as they are at this moment.
    async fn table(&self, state: &dyn Session) -> Result<Table> {
        let mut locations = Vec::new();
        for (location, &file_filter) in self.command.locations.iter().zip(&self.file_filters) {
            let mut located = self.locator.locate(state, location).await?;
            located.keep(file_filter);
            locations.push(located);
        }
        let (stamps, (known, table)) = (stamps_of(&locations)?, self.current.lock().clone());
        if stamps == known {
            return Ok(table);
        }
        let is_declared = !self.command.schema.fields().is_empty();
        let origin = if is_declared { SchemaOrigin::Statement } else { SchemaOrigin::EarlierFiles };
        let command = CreateExternalTable { schema: table.schema().to_dfschema_ref()?, ..self.command.clone() };
        let table = match open_text(state, &command, origin, &locations).await? {
            Some(table) => table,
            None => open_as_stock(state, &command, &locations).await?,
        };
        *self.current.lock() = (stamps, Arc::clone(&table));
        Ok(table)
    }
}

#[async_trait]
impl TableProvider for RefreshingTable {
    fn schema(&self) -> SchemaRef {
        self.current.lock().1.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn get_table_definition(&self) -> Option<&str> {
        self.command.definition.as_deref()
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Plan> {
        self.table(state).await?.scan(state, projection, &[], limit).await
    }

    async fn insert_into(&self, state: &dyn Session, input: Plan, operation: InsertOp) -> Result<Plan> {
        self.table(state).await?.insert_into(state, input, operation).await
    }
}
