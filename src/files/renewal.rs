//! Keeps an external table true to its files as they change.

use std::sync::{Arc, Weak};

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{Result, ToDFSchema};
use datafusion::datasource::TableType;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{CreateExternalTable, Expr};
use parking_lot::Mutex;

use super::locate::{Locator, Stamp};
use crate::plan::Plan;

/// Makes its table anew, with the same columns, when the files are no longer those that it was made from.
#[derive(Debug)]
pub struct Renewing {
    pub factory: Weak<dyn TableProviderFactory>,
    pub locator: Arc<Locator>,
    pub command: CreateExternalTable,
    pub current: Mutex<(Vec<Stamp>, Arc<dyn TableProvider>)>,
}

impl Renewing {
    async fn table(&self, state: &dyn Session) -> Result<Arc<dyn TableProvider>> {
        let mut stamps = Vec::new();
        for location in &self.command.locations {
            stamps.extend(self.locator.locate(state, location).await?.stamps()?);
        }
        let (known, table) = self.current.lock().clone();
        let Some(factory) = self.factory.upgrade().filter(|_| stamps != known) else { return Ok(table) };
        let command = CreateExternalTable { schema: table.schema().to_dfschema_ref()?, ..self.command.clone() };
        let table = factory.create(state, &command).await?;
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
