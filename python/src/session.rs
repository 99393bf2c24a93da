//! Holds tables and settings, and plans queries over them.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::{MemTable, TableProvider};
use datafusion::common::{TableReference, plan_err};
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_prefap::{
    ArrowJoin, AsOfJoin, Comparison, Direction, FileSession, JoinCondition, JoinType, PrefapOptions,
    PrefapSessionStateBuilderExt, Tolerance,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use tokio::sync::Mutex;

use crate::advice::watched_batches;
use crate::arrow_joins::Operation;
use crate::capsules::{Batches, conform};
use crate::query::Query;
use crate::runtime::{raised, run};

/// Imported frames are sliced to this many rows, as DataFusion spreads a table over its threads in whole batches.
const BATCH_ROWS: usize = 1 << 16;

type Table = Arc<dyn TableProvider>;
/// A left column, an operator and a right column.
type Clause = (String, String, String);

/// The native half of `prefap.Session`.
#[pyclass(frozen, module = "prefap._native")]
pub struct Session {
    files: FileSession,
    /// Held while the temporary tables of one call are in the catalog, so that no other thread sees them.
    catalog: Arc<Mutex<()>>,
}

/// The tolerance of an as-of join, as Python passes it.
#[derive(FromPyObject)]
enum Distance {
    Whole(i64),
    Float(f64),
    /// Seconds and nanoseconds.
    Time((u64, u32)),
}

/// A table passed to one `sql` call, which shadows any other of its name while the statement is planned.
///
/// Dropping it restores the other, unless the statement has itself created a table of that name.
struct TemporaryTable {
    context: SessionContext,
    name: TableReference,
    table: Table,
    replaced: Option<Table>,
}

impl Drop for TemporaryTable {
    fn drop(&mut self) {
        // The catalog is in memory, and has taken this name before.
        let current = replace(&self.context, self.name.clone(), self.replaced.take()).ok().flatten();
        if let Some(created) = current.filter(|current| !Arc::ptr_eq(current, &self.table)) {
            let _ = replace(&self.context, self.name.clone(), Some(created));
        }
    }
}

/// Sets or removes the table of a name, and returns the one that it had.
fn replace(context: &SessionContext, name: TableReference, table: Option<Table>) -> Result<Option<Table>> {
    let old = context.deregister_table(name.clone())?;
    table.map(|table| context.register_table(name, table)).transpose()?;
    Ok(old)
}

/// Widens dictionary keys to 32 bits, as the categories of several batches together may overflow the keys of one.
fn with_wide_codes(field: Field) -> Field {
    match field.data_type().clone() {
        DataType::Dictionary(codes, values) if codes.primitive_width() < Some(4) => {
            field.with_data_type(DataType::Dictionary(Box::new(DataType::Int32), values))
        }
        _ => field,
    }
}

#[pymethods]
impl Session {
    #[new]
    fn new(threads: Option<NonZeroUsize>, memory_limit: Option<usize>) -> PyResult<Self> {
        let config = SessionConfig::new().with_information_schema(true).with_option_extension(PrefapOptions::default());
        let config = config.set_bool("prefap.sql_times", true);
        let config = threads.into_iter().fold(config, |config, threads| config.with_target_partitions(threads.get()));
        let runtime = memory_limit
            .into_iter()
            .fold(RuntimeEnvBuilder::new(), |builder, limit| builder.with_memory_limit(limit, 1.0));
        let builder =
            SessionStateBuilder::new().with_config(config).with_runtime_env(runtime.build_arc().map_err(raised)?);
        Ok(Self { files: FileSession::new(builder.with_default_features().with_prefap()), catalog: Arc::default() })
    }

    /// Imports a stream capsule as a table in memory, without the `dropped` columns. `kind` names its type in errors.
    fn table(&self, stream: &Bound<PyCapsule>, kind: &str, dropped: Vec<String>) -> PyResult<Query> {
        let Batches { schema, batches } = Batches::import(stream, kind)?;
        let kept =
            Vec::from_iter((0..schema.fields().len()).filter(|&index| !dropped.contains(schema.field(index).name())));
        if let Some(twice) =
            schema.fields().iter().enumerate().find(|(index, field)| schema.index_of(field.name()).ok() != Some(*index))
        {
            return Err(PyValueError::new_err(format!("a {kind} has two columns '{}'", twice.1.name())));
        }
        let build = || {
            // The schema's metadata is dropped, as it describes the frame as it was, such as its index.
            let fields = kept.iter().map(|&index| schema.field(index).clone());
            let fields = fields.map(|field| if batches.len() > 1 { with_wide_codes(field) } else { field });
            let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
            let mut parts = Vec::new();
            for batch in batches.iter().filter(|_| !kept.is_empty()) {
                let batch = conform(&batch.project(&kept)?, &schema)?;
                let starts = (0..batch.num_rows()).step_by(BATCH_ROWS);
                parts.extend(starts.map(|start| batch.slice(start, BATCH_ROWS.min(batch.num_rows() - start))));
            }
            Query::new(self.files.context().read_table(Arc::new(MemTable::try_new(schema, vec![parts])?))?)
        };
        build().map_err(raised)
    }

    /// Gives `table` a name, or frees the name for `None`. Returns whether the name had a table.
    fn register(&self, py: Python, name: String, table: Option<&Query>) -> PyResult<bool> {
        let (context, catalog) = (self.files.context().clone(), Arc::clone(&self.catalog));
        let table = table.map(|table| table.frame.clone().into_view());
        run(py, async move {
            let _catalog = catalog.lock().await;
            Ok(replace(&context, TableReference::bare(name), table)?.is_some())
        })
    }

    fn sql(&self, py: Python, sql: String, tables: HashMap<String, Py<Query>>) -> PyResult<Query> {
        let (files, catalog) = (self.files.clone(), Arc::clone(&self.catalog));
        let tables =
            Vec::from_iter(tables.into_iter().map(|(name, query)| (name, query.get().frame.clone().into_view())));
        run(py, async move {
            let frame = {
                let _catalog = catalog.lock().await;
                let mut temporary_tables = Vec::new();
                for (name, table) in tables {
                    let (context, name) = (files.context().clone(), TableReference::bare(name));
                    let replaced = replace(&context, name.clone(), Some(Arc::clone(&table)))?;
                    temporary_tables.push(TemporaryTable { context, name, table, replaced });
                }
                files.sql(&sql).await?
            };
            // A statement that writes runs once, and now.
            let writes = matches!(frame.logical_plan(), LogicalPlan::Dml(_) | LogicalPlan::Copy(_));
            Query::new(if writes { files.context().read_batches(watched_batches(frame).await?)? } else { frame })
        })
    }

    #[expect(clippy::too_many_arguments, reason = "they are those of pandas' merge_asof")]
    fn as_of(
        &self,
        left: &Query,
        right: &Query,
        on: (String, String),
        by: Vec<(String, String)>,
        direction: &str,
        exact_matches: bool,
        tolerance: Option<Distance>,
        columns: Vec<(usize, String)>,
    ) -> PyResult<Query> {
        let direction = match direction {
            "forward" => Direction::Forward,
            "nearest" => Direction::Nearest,
            _ => Direction::Backward,
        };
        let tolerance = tolerance.map(|tolerance| match tolerance {
            Distance::Whole(amount) => Tolerance::from(amount),
            Distance::Float(amount) => amount.into(),
            Distance::Time((seconds, nanoseconds)) => Duration::new(seconds, nanoseconds).into(),
        });
        let join = by.into_iter().fold(AsOfJoin::new(on.0, on.1), |join, (left, right)| join.by(left, right));
        let join = join.with_direction(direction).with_exact_matches(exact_matches).with_threads(self.threads());
        self.lazily(Operation::AsOf(tolerance.into_iter().fold(join, AsOfJoin::with_tolerance), columns), left, right)
    }

    fn match_counts(&self, left: &Query, right: &Query, on: Vec<Clause>, name: String) -> PyResult<Query> {
        self.lazily(Operation::Counts(self.join(on, "inner").map_err(raised)?, name), left, right)
    }

    fn pairs(&self, left: &Query, right: &Query, on: Vec<Clause>, how: &str) -> PyResult<Query> {
        self.lazily(Operation::Pairs(self.join(on, how).map_err(raised)?), left, right)
    }
}

impl Session {
    fn threads(&self) -> NonZeroUsize {
        NonZeroUsize::new(self.files.context().copied_config().target_partitions()).unwrap_or(NonZeroUsize::MIN)
    }

    fn join(&self, on: Vec<Clause>, how: &str) -> Result<ArrowJoin> {
        let mut condition: Option<JoinCondition> = None;
        for (left, operator, right) in on {
            let comparison = match operator.as_str() {
                "=" => Comparison::Eq,
                "<" => Comparison::Lt,
                "<=" => Comparison::LtEq,
                ">" => Comparison::Gt,
                ">=" => Comparison::GtEq,
                other => return plan_err!("counts and pairs take ==, <, <=, > and >=, and not {other}"),
            };
            condition = Some(match condition {
                Some(condition) => condition.and(left, comparison, right),
                None => JoinCondition::new(left, comparison, right),
            });
        }
        let Some(condition) = condition else { return plan_err!("a join needs a condition") };
        Ok(ArrowJoin::new(condition, how.parse::<JoinType>()?).with_threads(self.threads()))
    }

    fn lazily(&self, operation: Operation, left: &Query, right: &Query) -> PyResult<Query> {
        let table = operation.into_table([left.frame.clone(), right.frame.clone()]);
        table.and_then(|table| Query::new(self.files.context().read_table(table)?)).map_err(raised)
    }
}
