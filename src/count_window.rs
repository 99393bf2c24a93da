//! `count_window(table, rows)` in SQL.

use std::num::NonZeroU64;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{Result, ScalarValue, TableReference, internal_err, plan_datafusion_err, plan_err};
use datafusion::datasource::{TableType, provider_as_source};
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::sql::sqlparser::ast::{self, FunctionArg, FunctionArgExpr, Ident, ObjectName, TableFactor};
use futures::FutureExt;

use crate::operators::windowed::CountWindowExec;
use crate::optimizer::PromptStreams;
use crate::output::expressions::column_at;

const NAME: &str = "count_window";
const USAGE: &str = "count_window takes a table or a subquery, and a number of rows: count_window(trades, 1000)";

/// Plans the call. A table function could not, as its arguments are values and not tables.
#[derive(Debug)]
pub struct CountWindowPlanner;

impl RelationPlanner for CountWindowPlanner {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let (arguments, alias) = match relation {
            TableFactor::Table { name, args: Some(arguments), alias, .. }
                if name.to_string().eq_ignore_ascii_case(NAME) =>
            {
                (arguments.args, alias)
            }
            other => return Ok(RelationPlanning::Original(Box::new(other))),
        };
        let Ok([FunctionArg::Unnamed(FunctionArgExpr::Expr(input)), FunctionArg::Unnamed(FunctionArgExpr::Expr(rows))]) =
            <[_; 2]>::try_from(arguments)
        else {
            return plan_err!("{USAGE}");
        };
        let Ok(rows) = rows.to_string().parse() else {
            return plan_err!("the window size of count_window must be a whole number of at least 1, not {rows}");
        };
        let (name, input) = match input {
            ast::Expr::Subquery(subquery) => (
                NAME.into(),
                context.plan(TableFactor::Derived { lateral: false, subquery, alias: None, sample: None })?,
            ),
            ast::Expr::Identifier(name) => plan_table(vec![name], context)?,
            ast::Expr::CompoundIdentifier(name) => plan_table(name, context)?,
            _ => return plan_err!("{USAGE}; for a file, write count_window((SELECT * FROM 'trades.csv'), 1000)"),
        };
        let table = CountWindowTable { schema: CountWindowExec::schema_for(input.schema().as_arrow())?, input, rows };
        let scan = LogicalPlanBuilder::scan(name, provider_as_source(Arc::new(table)), None)?.build()?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(scan, alias))))
    }
}

fn plan_table(name: Vec<Ident>, context: &mut dyn RelationPlannerContext) -> Result<(TableReference, LogicalPlan)> {
    let name = ObjectName::from(name);
    let reference = context.object_name_to_table_reference(name.clone())?;
    let table = TableFactor::Table {
        name,
        alias: None,
        args: None,
        with_hints: Vec::new(),
        version: None,
        with_ordinality: false,
        partitions: Vec::new(),
        json_path: None,
        sample: None,
        index_hints: Vec::new(),
    };
    // That finds a CTE, or a table that the query also names elsewhere.
    let plan = context.plan(table).or_else(|_| {
        let source = context
            .context_provider()
            .get_table_function_source(TableLookup::NAME, vec![lit(reference.to_quoted_string())])?;
        LogicalPlanBuilder::scan(reference.clone(), source, None)?.build()
    })?;
    Ok((reference, plan))
}

/// Finds a table in the catalog. DataFusion looks up only the tables that a query names
/// in `FROM`, and a table function is a planner's one way to reach the others.
#[derive(Debug)]
pub struct TableLookup;

impl TableLookup {
    pub const NAME: &str = "count_window_input";
}

impl TableFunctionImpl for TableLookup {
    fn call_with_args(&self, arguments: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let [Expr::Literal(ScalarValue::Utf8(Some(name)), _)] = arguments.exprs() else { return plan_err!("{USAGE}") };
        let (session, defaults) = (arguments.session(), &arguments.session().config_options().catalog);
        let table = TableReference::parse_str(name).resolve(&defaults.default_catalog, &defaults.default_schema);
        let missing = || plan_datafusion_err!("table '{table}' not found");
        let schema = session
            .catalog_list()
            .catalog(&table.catalog)
            .and_then(|catalog| catalog.schema(&table.schema))
            .ok_or_else(missing)?;
        match schema.table(&table.table).now_or_never() {
            Some(found) => found?.ok_or_else(missing),
            None => plan_err!("the catalog of {name} is remote; write count_window((SELECT * FROM {name}), ...)"),
        }
    }
}

#[derive(Debug)]
struct CountWindowTable {
    input: LogicalPlan,
    rows: NonZeroU64,
    schema: SchemaRef,
}

#[async_trait]
impl TableProvider for CountWindowTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Some(mut state) = session.as_any().downcast_ref::<SessionState>().cloned() else {
            return internal_err!("count_window needs a SessionState");
        };
        // In one partition, the rows stay in the order that they arrive in.
        state.config_mut().options_mut().execution.target_partitions = 1;
        let input = PromptStreams::unbuffer(state.create_physical_plan(&self.input).await?)?;
        let numbered = Arc::new(CountWindowExec::new(input, self.rows)?);
        let Some(projection) = projection else { return Ok(numbered) };
        let columns =
            projection.iter().map(|&index| (column_at(&self.schema, index), self.schema.field(index).name().clone()));
        Ok(Arc::new(ProjectionExec::try_new(columns, numbered)?))
    }
}
