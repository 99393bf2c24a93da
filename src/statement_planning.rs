//! Turns a parsed statement into a logical plan, with the fixes that have to happen inside DataFusion's SQL planner.
//!
//! Analyzer rules come too late for a statement that the SQL planner refuses or misreads. `prefap_sql` and
//! `FileSession` therefore plan through this file, which edits the AST, and plans again where that helps:
//!
//! ```text
//! plan_statement            checks CTEs and names ORDER BY subqueries; retries for ambiguous bare names
//!   plan_with_names         retries with named subqueries, if DataFusion's own names clash
//!     plan_with_times       with prefap.sql_times, accepts more operations on times; retries for -(a - b)
//!       statement_to_plan   DataFusion's SQL planner
//! ```
//!
//! The fixes themselves are in [`crate::compat`] and [`crate::times`].

use std::sync::Arc;

use arrow::datatypes::{DataType, IntervalUnit};
use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::common::tree_node::TreeNodeRecursion::{Continue, Stop};
use datafusion::config::ConfigOptions;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{self, BinaryExpr, Expr, LogicalPlan, Operator, Prepare};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use datafusion::sql::parser::Statement;

use crate::compat::bare_names::{BareNamePlanner, BareNames};
use crate::compat::cte_scopes::CteCheck;
use crate::compat::sort_key_names::SortKeyNames;
use crate::compat::subquery_names::{SubqueryNames, is_name_clash};
use crate::options::PrefapOptions;
use crate::sql::logical_rules::decorrelate_prepared;
use crate::sql::statement::visit_statement;
use crate::times::duration_syntax::{DurationPlanner, Negations, make_durations_comparable, refuses_negated_duration};
use crate::times::plan_nodes::{compared_operands, has_expression, rewrite_expressions};
use crate::times::stand_ins::{StandIn, restore_function};
use crate::times::time_rule::rewrite_times;

/// As [`SessionState::statement_to_plan`], with the fixes. They use a copy of `state`, so the session's own functions
/// and planners stay as they are.
pub async fn plan_statement(state: &SessionState, mut statement: Statement) -> Result<LogicalPlan> {
    if !PrefapOptions::of(state.config_options()).enabled {
        return plan_with_times(state, statement).await;
    }
    let mut ctes = CteCheck::default();
    visit_statement(&mut statement, &mut ctes);
    visit_statement(&mut statement, &mut SortKeyNames::default());
    let mut plan = plan_with_names(state, statement.clone()).await?;
    // The CTE check sees only names, and `point.x` for a struct's field looks like an outer column. So its error counts
    // only if the plan really is correlated.
    if let Some(error) = ctes.0.filter(|_| has_outer_references(&plan)) {
        return Err(error);
    }
    if let Some(mut names) = BareNames::ambiguous_in(&plan)? {
        let mut state = state.clone();
        state.register_expr_planner(Arc::new(BareNamePlanner))?;
        visit_statement(&mut statement, &mut names);
        plan = plan_with_names(&state, statement).await?;
    }
    decorrelate_prepared(plan, state.config_options())
}

fn has_outer_references(plan: &LogicalPlan) -> bool {
    let stop = |node: &LogicalPlan| Ok(if node.contains_outer_reference() { Stop } else { Continue });
    plan.apply_with_subqueries(stop).is_ok_and(|outcome| outcome == Stop)
}

/// Plans with the names that DataFusion gives to subqueries, and with [`SubqueryNames`] if it would confuse two.
async fn plan_with_names(state: &SessionState, statement: Statement) -> Result<LogicalPlan> {
    let (mut named, mut names) = (statement.clone(), SubqueryNames::default());
    visit_statement(&mut named, &mut names);
    if !names.has_lookalikes() {
        let plan = plan_with_times(state, statement).await;
        if !(names.has_named_any && plan.as_ref().is_err_and(is_name_clash)) {
            return plan;
        }
    }
    plan_with_times(state, named).await
}

/// Plans with the [`StandIn`] functions and the [`DurationPlanner`], if `prefap.sql_times` is on.
async fn plan_with_times(state: &SessionState, mut statement: Statement) -> Result<LogicalPlan> {
    if !PrefapOptions::of(state.config_options()).sql_times {
        return state.statement_to_plan(statement).await;
    }
    let mut state = state.clone();
    for stand_in in StandIn::all() {
        if state.scalar_functions().get(stand_in.0.name()) == Some(&stand_in.0) {
            state.register_udf(Arc::new(stand_in.into()))?;
        }
    }
    state.register_expr_planner(Arc::new(DurationPlanner))?;
    let mut plan = state.statement_to_plan(statement.clone()).await;
    if plan.as_ref().is_err_and(refuses_negated_duration) {
        visit_statement(&mut statement, &mut Negations);
        plan = state.statement_to_plan(statement).await;
    }
    let mut plan = plan?.transform_up_with_subqueries(finish_node)?.data;
    if let LogicalPlan::Statement(logical_expr::Statement::Prepare(prepare)) = &mut plan {
        rewrite_prepared(prepare, state.config_options());
    }
    Ok(plan)
}

/// Replaces the [`StandIn`]s by DataFusion's functions again, and coerces the comparisons that the SQL planner does not
/// show to [`DurationPlanner`]: `IS [NOT] DISTINCT FROM`, `BETWEEN`, `IN` and `CASE`.
fn finish_node(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let needs_work = |part: &Expr| match part {
        Expr::BinaryExpr(BinaryExpr { op, .. }) => matches!(op, Operator::IsDistinctFrom | Operator::IsNotDistinctFrom),
        Expr::Between(_) | Expr::InList(_) | Expr::Case(_) => true,
        _ => StandIn::called_by(part).is_some(),
    };
    if !has_expression(&node, needs_work)? {
        return Ok(Transformed::no(node));
    }
    rewrite_expressions(node, |part, schema| {
        Ok(restore_function(part, schema) || make_durations_comparable(compared_operands(part), schema)?)
    })
}

/// Applies the `prefap.sql_times` rule to the body of a `PREPARE`. That statement folds constants before any analyzer
/// rule has run, and so would compare intervals DataFusion's way.
fn rewrite_prepared(prepare: &mut Prepare, config: &ConfigOptions) {
    // Parameters without a type can make coercion fail. `EXECUTE` runs the rule in any case.
    let coerced = TypeCoercion::new().analyze(prepare.input.as_ref().clone(), config);
    if let Ok(Transformed { data, transformed: true, .. }) = coerced.and_then(|plan| rewrite_times(plan, config)) {
        prepare.input = Arc::new(data);
    }
    // In `a - b <= $1`, the parameter is taken for a duration, to which an interval with days cannot be cast.
    for field in prepare.fields.iter_mut().filter(|field| matches!(field.data_type(), DataType::Duration(_))) {
        Arc::make_mut(field).set_data_type(DataType::Interval(IntervalUnit::MonthDayNano));
    }
}
