//! Keeps a table true to its files as they change.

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
use super::locate::{Choice, Located, Locator, Stamp, stamps_of};
use super::opening::{Table, open_as_stock, open_text};
use super::text_table::TextTable;
use crate::plan::Plan;

/// Makes its table anew, with the same columns, when the files are no longer those that it was made from.
#[derive(Debug)]
pub struct Renewing {
    locator: Arc<Locator>,
    command: CreateExternalTable,
    /// One for each location.
    choices: Vec<Choice>,
    current: Mutex<(Vec<Stamp>, Table)>,
}

impl Renewing {
    /// As `open_text`. DataFusion's own table lists its files for each scan, and needs no renewal.
    pub async fn open(
        state: &dyn Session,
        locator: &Arc<Locator>,
        command: &CreateExternalTable,
        places: &[Located],
        stamps: &[Stamp],
    ) -> Result<Option<Table>> {
        Ok(open_text(state, command, SchemaOrigin::Statement, places).await?.map(|table| {
            if !table.is::<TextTable>() {
                return table;
            }
            let choices = places.iter().map(|place| place.choice).collect();
            let current = Mutex::new((stamps.to_vec(), table));
            Arc::new(Self { locator: Arc::clone(locator), command: command.clone(), choices, current })
        }))
    }

    async fn table(&self, state: &dyn Session) -> Result<Table> {
        let mut places = Vec::new();
        for (location, &choice) in self.command.locations.iter().zip(&self.choices) {
            let mut located = self.locator.locate(state, location).await?;
            located.keep(choice);
            places.push(located);
        }
        let (stamps, (known, table)) = (stamps_of(&places)?, self.current.lock().clone());
        if stamps == known {
            return Ok(table);
        }
        let is_declared = !self.command.schema.fields().is_empty();
        let origin = if is_declared { SchemaOrigin::Statement } else { SchemaOrigin::EarlierFiles };
        let command = CreateExternalTable { schema: table.schema().to_dfschema_ref()?, ..self.command.clone() };
        let table = match open_text(state, &command, origin, &places).await? {
            Some(table) => table,
            None => open_as_stock(state, &command, &places).await?,
        };
        *self.current.lock() = (stamps, Arc::clone(&table));
        Ok(table)
    }
}

#[async_trait]
impl TableProvider for Renewing {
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
