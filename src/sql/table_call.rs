//! Plans functions in `FROM` whose first argument is a table, which they read in the order of its rows.
//!
//! DataFusion's table functions take values, not tables. So a `RelationPlanner` plans the input, and hides it in a
//! `TableProvider`. The other arguments travel as a filter of the scan, where DataFusion fills in parameters:
//!
//! ```text
//! SQL         count_window(r, $1)
//! logical     TableScan: r, filters=[count_window($1)]     the provider holds the logical plan of r
//! physical    CountWindowExec                              over r, planned in one partition
//! ```
//!
//! No logical extension node is involved, so the session needs no custom `QueryPlanner`.

use std::fmt::Debug;
use std::hash::Hash;
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::metadata::ScalarAndMetadata;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{
    ParamValues, Result, ScalarValue, TableReference, internal_err, not_impl_err, plan_datafusion_err, plan_err,
};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::{TableType, provider_as_source, source_as_provider};
use datafusion::execution::SessionState;
use datafusion::logical_expr::expr::Placeholder;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, LogicalPlanBuilder, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility, lit,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, Ident, LimitClause, ObjectName, TableFactor,
};
use futures::FutureExt;

use crate::expressions::column_at;
use crate::optimizer::stream_latency::unbuffer;
use crate::plan::Plan;

/// What differs between the functions that take a table.
pub trait TableCall: Debug + Send + Sync {
    fn name(&self) -> &'static str;

    /// The error message for a call with the wrong arguments.
    fn usage(&self) -> &'static str;

    /// Plans the arguments after the table. They have to be constants once the parameters are filled in.
    fn arguments(&self, written: Vec<ast::Expr>, context: &mut dyn RelationPlannerContext) -> Result<Vec<Expr>>;

    /// The function's output schema for an input with this schema.
    fn schema_for(&self, input: &Schema) -> Result<SchemaRef>;

    /// The function's physical node over `input`, given the values of [`Self::arguments`].
    fn node(&self, input: Plan, arguments: &[ScalarValue]) -> Result<Plan>;
}

/// The `RelationPlanner` for the calls of one function.
#[derive(Debug)]
pub struct CallPlanner(pub &'static dyn TableCall);

impl RelationPlanner for CallPlanner {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let (call, function, usage) = (self.0, self.0.name(), self.0.usage());
        let (arguments, alias) = match relation {
            TableFactor::Table { name, args: Some(arguments), alias, .. }
                if name.to_string().eq_ignore_ascii_case(function) =>
            {
                (arguments.args, alias)
            }
            other => return Ok(RelationPlanning::Original(Box::new(other))),
        };
        let unnamed = |argument| match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Ok(value),
            _ => plan_err!("{usage}"),
        };
        let mut written = arguments.into_iter().map(unnamed).collect::<Result<Vec<_>>>()?.into_iter();
        let (input, arguments) = (written.next(), call.arguments(written.collect(), context)?);
        let (name, input) = match input {
            Some(ast::Expr::Subquery(subquery)) => (function.into(), plan_subquery(subquery, context)?),
            Some(ast::Expr::Identifier(name)) => plan_table(vec![name], context)?,
            Some(ast::Expr::CompoundIdentifier(name)) => plan_table(name, context)?,
            _ => return plan_err!("{usage}; for a file, write {function}((SELECT * FROM 'trades.csv'), ...)"),
        };
        if reads_outer_recursion(&input) {
            return not_impl_err!("{function} cannot read the table of the recursive query that it is part of");
        }
        let parameters = parameters_of(&input)?;
        let arguments = arguments.into_iter().chain(parameters.iter().cloned().map(Expr::Placeholder));
        let arguments = ScalarUDF::from(ArgumentCarrier::of(function, &input)).call(arguments.collect());
        let schema = call.schema_for(input.schema().as_arrow())?;
        let table = provider_as_source(Arc::new(CallProvider { call, input, parameters, schema }));
        let scan = LogicalPlanBuilder::scan_with_filters(name, table, None, vec![arguments])?.build()?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(scan, alias))))
    }
}

/// Plans an input that is a subquery, and keeps its `ORDER BY`.
fn plan_subquery(mut subquery: Box<ast::Query>, context: &mut dyn RelationPlannerContext) -> Result<LogicalPlan> {
    // DataFusion drops the `ORDER BY` of a subquery, unless that has a limit or an offset.
    if !matches!(subquery.limit_clause, Some(LimitClause::OffsetCommaLimit { .. })) {
        let no_limit = LimitClause::LimitOffset { limit: None, offset: None, limit_by: Vec::new() };
        if let LimitClause::LimitOffset { offset, .. } = subquery.limit_clause.get_or_insert(no_limit) {
            let value = ast::Expr::value(ast::Value::Number("0".into(), false));
            offset.get_or_insert(ast::Offset { value, rows: ast::OffsetRows::None });
        }
    }
    context.plan(TableFactor::Derived { lateral: false, subquery, alias: None, sample: None })
}

/// Whether `plan` scans the work table of a recursive query that lies outside `plan`.
fn reads_outer_recursion(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::RecursiveQuery(_) => false,
        LogicalPlan::TableScan(scan) => source_as_provider(&scan.source).is_ok_and(|table| table.is::<CteWorkTable>()),
        other => other.inputs().into_iter().any(reads_outer_recursion),
    }
}

/// The placeholders, such as `$1`, anywhere in `plan`.
fn parameters_of(plan: &LogicalPlan) -> Result<Vec<Placeholder>> {
    let mut parameters = Vec::new();
    let mut collect = |expression: &Expr| {
        if let Expr::Placeholder(parameter) = expression {
            parameters.push(parameter.clone());
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply_with_subqueries(|node| node.apply_expressions(|root| root.apply(&mut collect)))?;
    Ok(parameters)
}

/// An always-true function that carries the call's arguments, and then the input's parameters, as a filter of the scan.
/// DataFusion fills in placeholders there, but does not look for them inside a `TableProvider`.
#[derive(Debug, PartialEq, Eq, Hash)]
struct ArgumentCarrier {
    name: &'static str,
    signature: Signature,
    /// Tells two calls apart, since DataFusion compares scans without their sources.
    input: LogicalPlan,
}

impl ArgumentCarrier {
    fn of(name: &'static str, input: &LogicalPlan) -> Self {
        // Volatile, so that no rule evaluates it.
        Self { name, signature: Signature::variadic_any(Volatility::Volatile), input: input.clone() }
    }
}

impl ScalarUDFImpl for ArgumentCarrier {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(ColumnarValue::Scalar(true.into()))
    }
}

/// Plans an input that is the name of a table or a CTE.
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
    // `context.plan` finds only a CTE, or a table that the query also names elsewhere.
    let plan = context.plan(table).or_else(|_| {
        let source = context
            .context_provider()
            .get_table_function_source(TableLookup::NAME, vec![lit(reference.to_quoted_string())])?;
        LogicalPlanBuilder::scan(reference.clone(), source, None)?.build()
    })?;
    Ok((reference, plan))
}

/// A table function that finds a table in the catalog by its name. DataFusion looks up only the tables that a query
/// names in `FROM`, and a table function is a planner's one way to reach the others.
#[derive(Debug)]
pub struct TableLookup;

impl TableLookup {
    pub const NAME: &str = "count_window_input";
}

impl TableFunctionImpl for TableLookup {
    fn call_with_args(&self, arguments: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let [Expr::Literal(ScalarValue::Utf8(Some(name)), _)] = arguments.exprs() else {
            return plan_err!("{} takes the name of a table", Self::NAME);
        };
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
            None => plan_err!("the catalog of {name} is remote; write (SELECT * FROM {name}) in its place"),
        }
    }
}

/// The `TableProvider` for one call. Its scan plans the input, and puts the function's node on top.
#[derive(Debug)]
struct CallProvider {
    call: &'static dyn TableCall,
    input: LogicalPlan,
    /// The placeholders in `input`, whose values are the last arguments of the [`ArgumentCarrier`].
    parameters: Vec<Placeholder>,
    schema: SchemaRef,
}

impl CallProvider {
    /// Reads the [`ArgumentCarrier`] among `filters`. Returns the input with its parameters filled in, and the values
    /// of the call's other arguments.
    fn bind(&self, filters: &[Expr]) -> Result<(LogicalPlan, Vec<ScalarValue>)> {
        let function = self.call.name();
        let arguments = filters.iter().find_map(|filter| match filter {
            Expr::ScalarFunction(call) if call.func.inner().is::<ArgumentCarrier>() => {
                Some(call.args.split_at(call.args.len() - self.parameters.len()))
            }
            _ => None,
        });
        let Some((arguments, values)) = arguments else { return internal_err!("{function} has lost its arguments") };
        let value_of = |argument: &Expr| match argument {
            Expr::Literal(value, metadata) => Ok(ScalarAndMetadata::new(value.clone(), metadata.clone())),
            unbound => plan_err!("{function} needs a value for {unbound}"),
        };
        let arguments = arguments.iter().map(|argument| Ok(value_of(argument)?.value)).collect::<Result<_>>()?;
        if self.parameters.is_empty() {
            return Ok((self.input.clone(), arguments));
        }
        let names = self.parameters.iter().map(|parameter| parameter.id.chars().skip(1).collect());
        let values = names.zip(values).map(|(name, value)| Ok((name, value_of(value)?)));
        let input = self.input.clone().replace_params_with_values(&ParamValues::Map(values.collect::<Result<_>>()?))?;
        let mut columns = input.schema().fields().iter().zip(self.schema.fields());
        match columns.find(|(bound, planned)| bound.data_type() != planned.data_type()) {
            Some((column, _)) => plan_err!("in {function}, the parameter in column {} needs a cast", column.name()),
            None => Ok((input.clone(), arguments)),
        }
    }
}

#[async_trait]
impl TableProvider for CallProvider {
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
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Some(mut state) = session.as_any().downcast_ref::<SessionState>().cloned() else {
            return internal_err!("{} needs a SessionState", self.call.name());
        };
        // In one partition, the rows stay in the order that they arrive in.
        state.config_mut().options_mut().execution.target_partitions = 1;
        let (input, arguments) = self.bind(filters)?;
        let node = self.call.node(unbuffer(state.create_physical_plan(&input).await?)?, &arguments)?;
        let Some(projection) = projection else { return Ok(node) };
        let columns =
            projection.iter().map(|&index| (column_at(&self.schema, index), self.schema.field(index).name().clone()));
        Ok(Arc::new(ProjectionExec::try_new(columns, node)?))
    }
}
