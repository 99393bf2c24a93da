//! The table over files: one file, a folder or a pattern, local or remote, in any format.
//!
//! Its columns are fixed when it is made. Each scan lists the files again, prunes them by their partition folders,
//! inspects any text files that are new or changed, and then hands them to `stock_scan` or `text_scan`.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{FieldRef, Fields, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::DFSchema;
use datafusion::common::{Constraints, Result, internal_err, plan_err};
use datafusion::datasource::TableType;
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::ident;
use datafusion::logical_expr::{CreateExternalTable, Expr, TableProviderFilterPushDown};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::projection::ProjectionExec;
use parking_lot::Mutex;

use super::columns::column_reader::{ColumnReader, ValueFormat};
use super::given_options::quoted;
use super::inspect::SchemaOrigin;
use super::opening::{Opening, Reader, Sample};
use super::places::data_file::DataFile;
use super::places::file_types::{FileFilter, named_type};
use super::places::listing::{Listing, list};
use super::places::locate::{Place, missing};
use super::places::partition_keys::{KeyedFile, key_field, key_names, prune};
use super::stock_scan::stock_scan;
use super::text_scan::text_scan;
use crate::compat::null_partitions::folder_name;
use crate::plan::Plan;

/// The types of a remote or partitioned table of more bytes come from a sample, so that a query need not read it all.
const MAX_INSPECTED_BYTES: u64 = 32 << 20;
const SAMPLE_FILES: usize = 8;
const SAMPLE_ROWS: usize = 10_000;
/// Of the other files of such a table, this many rows are inspected before a scan, to check their layout.
const LAYOUT_ROWS: usize = 100;

/// One location of a table.
#[derive(Debug, Clone)]
pub struct Source {
    pub place: Place,
    /// Which of its files count; `None` if it is one file by its own name.
    pub filter: Option<FileFilter>,
}

#[derive(Debug)]
pub struct FileTable {
    command: CreateExternalTable,
    pub sources: Vec<Source>,
    /// The columns of the files, and then the `keys`.
    schema: SchemaRef,
    /// The columns that come from partition folders.
    pub keys: Fields,
    /// The other names of the columns, for a format such as BED that has no header.
    pub standard_names: &'static [&'static str],
    is_sampled: bool,
    reader: Mutex<Arc<Reader>>,
}

impl FileTable {
    /// Makes the table for `files`, which are those of `sources` at this moment.
    pub async fn open(
        state: &dyn Session,
        command: CreateExternalTable,
        sources: Vec<Source>,
        files: Vec<DataFile>,
    ) -> Result<Self> {
        let (declared, named) = (command.schema.fields(), &command.table_partition_cols);
        let found = key_names(&files);
        let is_absent = |name: &&String| !found.iter().any(|key| key.eq_ignore_ascii_case(name));
        if let Some(name) = named.iter().find(is_absent).filter(|_| !files.is_empty()) {
            return plan_err!("{} has no partition folders named {name}=...", quoted(&sources[0].place.location));
        }
        let infers_keys =
            declared.is_empty() && state.config_options().execution.listing_table_factory_infer_partitions;
        let key = |name: &String| match declared.is_empty() {
            true => Ok(Arc::new(key_field(name, &files))),
            false => Ok(Arc::new(command.schema.as_arrow().field_with_name(name)?.clone().with_nullable(true))),
        };
        let names = if named.is_empty() && infers_keys { &found } else { named };
        let mut keys: Vec<FieldRef> = names.iter().map(key).collect::<Result<_>>()?;

        let (place, bytes) = (&sources[0].place, files.iter().map(|file| file.meta.size).sum::<u64>());
        let is_sampled = bytes > MAX_INSPECTED_BYTES && !(place.is_local() && keys.is_empty());
        let step = if is_sampled || !(declared.is_empty() || keys.is_empty()) {
            files.len().div_ceil(SAMPLE_FILES).max(1)
        } else {
            1
        };
        let sample = (is_sampled || !declared.is_empty())
            .then(|| Sample { files: files.iter().step_by(step).cloned().collect(), rows: SAMPLE_ROWS });
        let known = declared.iter().filter(|field| !named.contains(field.name())).cloned().collect();
        let opening = Opening { state, command: &command, place, known, origin: SchemaOrigin::Statement };
        let reader = opening.reader(&files, sample).await?;

        // Some writers keep the keys in the files too.
        keys.retain(|key| reader.schema.column_with_name(key.name()).is_none());
        let fields = Fields::from_iter(reader.schema.fields()[..reader.width].iter().chain(&keys).cloned());
        let mut sort_keys = command.order_exprs.iter().flatten().flat_map(|sort| sort.expr.column_refs());
        if let Some(column) = sort_keys.find(|column| fields.find(&column.name).is_none()) {
            return plan_err!("Column {column} is not in schema");
        }
        let schema = Arc::new(Schema::new_with_metadata(fields, reader.schema.metadata().clone()));
        let standard_names =
            reader.text.as_ref().filter(|_| declared.is_empty()).map_or(&[][..], |text| text.standard_names());
        let (keys, reader) = (keys.into(), Mutex::new(Arc::new(reader)));
        Ok(Self { command, sources, schema, keys, standard_names, is_sampled, reader })
    }

    /// The number of columns that the files have.
    pub fn width(&self) -> usize {
        self.schema.fields().len() - self.keys.len()
    }

    async fn files(&self, state: &dyn Session) -> Result<Vec<DataFile>> {
        let mut files = Vec::new();
        for Source { place, filter } in &self.sources {
            match (list(state, place).await?, filter) {
                (Listing::Single(file), _) => files.push(file),
                (Listing::Table(format), _) => return Err(format.refusal(&place.location)),
                (Listing::Files(_), None) => return Err(missing(&place.location)),
                (Listing::Files(found), Some(filter)) => {
                    files.extend(found.into_iter().filter(|file| filter.keeps(&file.name)))
                }
            }
        }
        // One location may lie within another.
        let mut seen = HashSet::new();
        files.retain(|file| file.meta.size > 0 && seen.insert(file.meta.location.clone()));
        Ok(files)
    }

    /// A reader that holds for the `scanned` ones among all `files`.
    async fn reader(&self, state: &dyn Session, files: &[DataFile], scanned: &[KeyedFile]) -> Result<Arc<Reader>> {
        let reader = Arc::clone(&self.reader.lock());
        if scanned.iter().all(|(file, _)| reader.covers(file)) {
            return Ok(reader);
        }
        let is_declared = !self.command.schema.fields().is_empty();
        let rows = if self.is_sampled { LAYOUT_ROWS } else { SAMPLE_ROWS };
        let sample = (self.is_sampled || is_declared)
            .then(|| Sample { files: scanned.iter().map(|(file, _)| file.clone()).collect(), rows });
        let (known, place) = (self.schema.fields()[..self.width()].into(), &self.sources[0].place);
        let origin = if is_declared { SchemaOrigin::Statement } else { SchemaOrigin::EarlierFiles };
        let reader = Opening { state, command: &self.command, place, known, origin }.reader(files, sample).await?;
        let reader = Arc::new(reader);
        *self.reader.lock() = Arc::clone(&reader);
        Ok(reader)
    }

    /// DataFusion's own table for the same place and columns, which writes files and derives their order.
    fn stock_table(&self, reader: &Reader, keys: &[FieldRef]) -> Result<ListingTable> {
        let Some(format) = reader.stock.clone() else { return internal_err!("DataFusion cannot read these files") };
        let keys = keys.iter().map(|key| (key.name().clone(), key.data_type().clone())).collect();
        let options = ListingOptions::new(format)
            .with_table_partition_cols(keys)
            .with_file_sort_order(self.command.order_exprs.clone());
        let Source { place, filter } = &self.sources[0];
        // Only a listing tells that `s3://bucket/t` is a folder.
        let is_folder = filter.is_some() && !place.is_local() && named_type(&place.location).is_none();
        let url = if is_folder { place.folder_url()? } else { place.url.clone() };
        let config = ListingTableConfig::new(url).with_listing_options(options);
        Ok(ListingTable::try_new(config.with_schema(Arc::clone(&reader.schema)))?
            .with_constraints(self.command.constraints.clone()))
    }
}

#[async_trait]
impl TableProvider for FileTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn constraints(&self) -> Option<&Constraints> {
        Some(&self.command.constraints)
    }

    fn get_table_definition(&self) -> Option<&str> {
        self.command.definition.as_deref()
    }

    fn get_column_default(&self, column: &str) -> Option<&Expr> {
        self.command.column_defaults.get(column)
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Plan> {
        let columns = projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let (schema, files) = (Arc::new(self.schema.project(&columns)?), self.files(state).await?);
        let scanned = prune(state, &self.keys, files.clone(), filters)?;
        if scanned.is_empty() {
            return Ok(Arc::new(EmptyExec::new(schema)));
        }
        let (reader, width) = (self.reader(state, &files, &scanned).await?, self.width());
        // The reader may have empty columns at its end, which come before the keys.
        let shift = |column: usize| if column < width { column } else { column - width + reader.schema.fields().len() };
        let (columns, limit) = (Vec::from_iter(columns.into_iter().map(shift)), limit.filter(|_| filters.is_empty()));
        if let Some(text) = &reader.text {
            let readers = || columns.iter().filter_map(|&column| text.readers.get(column));
            if let Some(ambiguity) = readers().find_map(|reader| reader.ambiguity.as_ref()) {
                return plan_err!("{ambiguity}");
            }
            if reader.stock.is_none() || readers().any(|reader| !reader.is_plain) {
                return text_scan(text, scanned, columns, schema, limit);
            }
        }
        stock_scan(state, &self.stock_table(&reader, &self.keys)?, &self.keys, scanned, columns, limit).await
    }

    async fn insert_into(&self, state: &dyn Session, input: Plan, operation: InsertOp) -> Result<Plan> {
        let files = self.files(state).await?;
        let reader = self.reader(state, &files, &prune(state, &self.keys, files.clone(), &[])?).await?;
        let differs_from_stock = |reader: &&ColumnReader| match &reader.format {
            ValueFormat::Number { separator } => *separator != '.',
            _ => reader.ambiguity.is_some(),
        };
        if let Some(column) = reader.text.iter().flat_map(|text| &text.readers).find(differs_from_stock) {
            return plan_err!("new rows would spell column {} otherwise than the files do", column.field.name());
        } else if reader.stock.is_none() {
            return plan_err!("rows can be added only to plain UTF-8 files, without titles, padding or empty rows");
        }
        if self.keys.is_empty() || state.config_options().execution.keep_partition_by_columns {
            return self.stock_table(&reader, &self.keys)?.insert_into(state, input, operation).await;
        }
        let schema = DFSchema::try_from(input.schema())?;
        let column = |(position, field): (usize, &FieldRef)| {
            let column =
                if position < self.width() { ident(field.name()) } else { folder_name(ident(field.name()), field)? };
            Ok((state.create_physical_expr(column, &schema)?, field.name().clone()))
        };
        let columns: Vec<_> = schema.fields().iter().enumerate().map(column).collect::<Result<_>>()?;
        let named = Arc::new(ProjectionExec::try_new(columns, input)?);
        self.stock_table(&reader, &named.schema().fields()[self.width()..])?.insert_into(state, named, operation).await
    }
}
