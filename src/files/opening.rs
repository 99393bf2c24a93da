//! Makes the table for files that have been located, with DataFusion's reader wherever that gets them right.
//!
//! | The files need | The table is |
//! |---|---|
//! | at most options, such as a delimiter | a `ListingTable` |
//! | some columns converted, such as `1.250,5` | a `TextTable`, with a `ListingTable` for the other columns |
//! | rows skipped, or another encoding | a `TextTable` alone |

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{Result, internal_datafusion_err, plan_err};
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig};
use datafusion::datasource::provider::DefaultTableFactory;
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;

use super::given_options::{Advice, GivenOptions, quoted};
use super::inspect::{Inspected, Inspection, SchemaOrigin};
use super::locate::Located;
use super::text::text_file::TextFile;
use super::text_table::{TextTable, off_thread};

pub type Table = Arc<dyn TableProvider>;

/// A partitioned folder is left to DataFusion. This many rows are read to check that its delimiter is the right one.
const PARTITION_ROWS: usize = 10;

pub fn is_text(command: &CreateExternalTable) -> bool {
    matches!(command.file_type.to_uppercase().as_str(), "CSV" | "JSON" | "NDJSON")
}

/// Makes DataFusion's own table. `locations` has one entry for each location of `command`.
///
/// A single file is passed as a URL, so that its name is not taken for a glob.
pub async fn open_as_stock(state: &dyn Session, command: &CreateExternalTable, locations: &[Located]) -> Result<Table> {
    if is_text(command) && GivenOptions::needs_own_reader(&command.options) {
        return plan_err!("these options need files that are there, have the same columns, and are not partitioned");
    }
    let mut command = command.clone();
    for (location, located) in command.locations.iter_mut().zip(locations).filter(|(_, located)| located.is_single) {
        *location = located.url.to_string();
    }
    DefaultTableFactory::new().create(state, &command).await
}

/// Inspects CSV or JSON files and makes their table. Returns `None` if they are left to DataFusion.
pub async fn open_text(
    state: &dyn Session,
    command: &CreateExternalTable,
    origin: SchemaOrigin,
    locations: &[Located],
) -> Result<Option<Table>> {
    // An existing table keeps its columns, so a subfolder that appears later does not make it partitioned.
    let is_partitioned = origin == SchemaOrigin::Statement && locations.iter().any(|located| located.is_partitioned);
    let ending = locations[0]
        .ending
        .clone()
        .filter(|first| locations.iter().all(|located| located.ending.as_ref() == Some(first)));
    let is_csv = command.file_type.eq_ignore_ascii_case("csv");
    let mut given = GivenOptions::new(&command.options)?;
    given.csv.has_header = given.csv.has_header.or((!state.config_options().catalog.has_header).then_some(false));
    let stock_delimiter = ("format.delimiter", given.csv.delimiter.to_string());
    given.csv.schema_infer_max_rec = is_partitioned.then_some(PARTITION_ROWS).or(given.csv.schema_infer_max_rec);
    let advice = Advice { location: command.locations[0].clone(), file_type: if is_csv { "CSV" } else { "JSON" } };
    let (urls, files): (Vec<_>, Vec<_>) =
        locations.iter().map(|located| (located.url.clone(), located.files.clone())).unzip();
    let threads = state.config().target_partitions().min(std::thread::available_parallelism().map_or(1, usize::from));
    // A cancelled statement drops `waiting`, which stops the inspection on its blocking thread.
    let (declared, waiting) = (command.schema.fields().clone(), Arc::new(()));
    let wanted = Arc::downgrade(&waiting);
    let inspected = off_thread(move || {
        let files = files.into_iter().flatten().map(|(name, path)| TextFile::new(name, path)).collect::<Result<_>>()?;
        Inspection { files, declared, origin, given, advice, threads, wanted }.run()
    });
    let Some(inspected) = inspected.await? else { return Ok(None) };

    if is_partitioned {
        return match &inspected.stock_options {
            Some(found) if is_csv && !found.contains(&stock_delimiter) => {
                plan_err!(
                    "the files of the partitioned folder {} need their 'format.delimiter' named",
                    quoted(&command.locations[0])
                )
            }
            _ => Ok(None),
        };
    }

    let is_plain = inspected.is_plain();
    let Inspected { source, columns, stock_options } = inspected;
    let whole = Arc::new(Schema::new(Vec::from_iter(source.readers.iter().map(|reader| reader.field.clone()))));
    let stock = stock_options.zip(ending).map(|(found, ending)| -> Result<Table> {
        let mut options = GivenOptions::for_datafusion(&command.options, is_csv);
        options.extend(found.into_iter().map(|(key, value)| (key.to_owned(), value)));
        let factory = state
            .as_any()
            .downcast_ref::<SessionState>()
            .and_then(|state| state.get_file_format_factory(if is_csv { "csv" } else { "json" }));
        let format = factory
            .ok_or_else(|| internal_datafusion_err!("the session cannot read {}", command.file_type))?
            .create(state, &options)?;
        let listing =
            ListingOptions::new(format).with_file_extension(ending).with_file_sort_order(command.order_exprs.clone());
        let config = ListingTableConfig::new_with_multi_paths(urls)
            .with_listing_options(listing)
            .with_schema(Arc::clone(&whole));
        let table = ListingTable::try_new(config)?.with_definition(command.definition.clone());
        Ok(Arc::new(
            table.with_constraints(command.constraints.clone()).with_column_defaults(command.column_defaults.clone()),
        ))
    });
    Ok(Some(match stock.transpose()? {
        Some(stock) if is_plain && columns == whole.fields().len() => stock,
        stock => Arc::new(TextTable {
            schema: Arc::new(whole.project(&Vec::from_iter(0..columns))?),
            source: Arc::new(source),
            stock,
        }),
    }))
}
