//! The state that all decorrelation rules share, and helpers that build plan nodes with it.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{
    Column, DFSchema, ExprSchema, JoinConstraint, JoinType, NullEquality, Result, internal_datafusion_err,
};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    BinaryExpr, Case, EmptyRelation, Expr, ExprSchemable, Filter, Join, LogicalPlan, Projection, Window, lit,
};

use super::failures::may_fail;
use super::query::{Dependent, Operator, Query, as_expressions, columns_of};
use crate::compat::scan_equality::SeenSubqueries;
use crate::expressions::is_inequality;
use crate::functions::tagged_row_number::Numbering;

/// Rewrites the subqueries of one statement. Each rule's file adds its methods to this type.
///
/// It gives every column a unique name such as `price#7`, and is the `ExprSchema` for expressions over those names.
#[derive(Debug)]
pub struct Decorrelator {
    /// The field of every column that has been named so far. Its nullability leaves out the padding of outer joins that
    /// the rules add for their own purposes.
    fields: HashMap<String, FieldRef>,
    /// The number in the latest name.
    last_number: u64,
    may_use_piecewise_merge_join: bool,
    /// The subqueries that stay in the plan, for DataFusion's own rules.
    pub kept: SeenSubqueries,
}

impl Decorrelator {
    pub fn new(plan: &LogicalPlan, config: &ConfigOptions) -> Result<Self> {
        // Numbers start above any in the plan: a part of it may have been rewritten before, and a user's column may
        // have a name like `price#7` too.
        let number = |field: &FieldRef| field.name().rsplit_once('#')?.1.parse::<u32>().ok();
        let mut last_number = 0;
        plan.apply_with_subqueries(|node| {
            last_number = node.schema().fields().iter().filter_map(number).fold(last_number, u32::max);
            Ok(TreeNodeRecursion::Continue)
        })?;
        let may_use_piecewise_merge_join = config.optimizer.enable_piecewise_merge_join;
        Ok(Self {
            fields: HashMap::new(),
            last_number: last_number.into(),
            may_use_piecewise_merge_join,
            kept: SeenSubqueries::default(),
        })
    }

    /// A name such as `price#7`, which nothing else in the statement has.
    pub fn new_name(&mut self, hint: &str) -> String {
        self.last_number += 1;
        let word = hint.split(|letter: char| !letter.is_alphanumeric() && letter != '_').next();
        format!("{}#{}", word.filter(|word| !word.is_empty()).unwrap_or("value"), self.last_number)
    }

    /// A uniquely named column with the type and nullability of `field`.
    pub fn new_column(&mut self, field: FieldRef) -> Column {
        let name = self.new_name(field.name());
        self.fields.insert(name.clone(), field);
        Column::new_unqualified(name)
    }

    /// A new boolean column that is never NULL.
    pub fn new_flag(&mut self, hint: &str) -> Column {
        self.new_column(Arc::new(Field::new(hint, DataType::Boolean, false)))
    }

    /// A new column for each of the values.
    pub fn new_columns<'a>(&mut self, values: impl IntoIterator<Item = &'a Expr>) -> Result<Vec<Column>> {
        values.into_iter().map(|value| Ok(self.new_column(value.to_field(self)?.1))).collect()
    }

    /// The `Query` for an uncorrelated `plan`, with a new name for each column.
    pub fn table(&mut self, plan: LogicalPlan) -> Result<Query> {
        let names: Vec<_> = plan.schema().fields().iter().map(|field| self.new_column(Arc::clone(field))).collect();
        let may_have_many_rows = !has_one_row_at_most(&plan);
        Ok(Query { may_have_many_rows, ..Query::of_table(project(named(columns_of(&plan), &names), plan)?) })
    }

    /// The `Query` for an `operator` that passes on the columns and the order of its `input`, and appends the outputs
    /// `more`.
    pub fn passing_through(&mut self, operator: Operator, mut input: Query, more: &[Column]) -> Result<Query> {
        let (width, may_have_many_rows) = (input.columns.len(), input.may_have_many_rows);
        input.columns.extend(input.order.iter().map(|key| key.expr.clone()));
        let passed = self.new_columns(&input.columns)?;
        let order = input.order.iter().zip(as_expressions(&passed[width..])).map(|(key, value)| key.with_expr(value));
        let (order, columns) = (order.collect(), as_expressions(&[&passed[..width], more].concat()));
        let sources = vec![Dependent::source(operator, input, [&passed, more].concat())];
        Ok(Query { sources, conditions: Vec::new(), columns, order, may_have_many_rows })
    }

    /// `plan` with one more column, and that column.
    pub fn with_column(&mut self, plan: LogicalPlan, hint: &str, value: Expr) -> Result<(LogicalPlan, Expr)> {
        let name = self.new_name(hint);
        Ok((project([columns_of(&plan), vec![value.alias(&name)]].concat(), plan)?, column(name)))
    }

    /// `plan` with the result of a window function, and that result.
    pub fn with_window(&mut self, plan: LogicalPlan, hint: &str, function: Expr) -> Result<(LogicalPlan, Expr)> {
        let name = self.new_name(hint);
        Ok((self.window_node(vec![function], &[Column::new_unqualified(&name)], plan)?, column(name)))
    }

    /// A window of `functions`, with a projection below it for the operands that are not columns.
    ///
    /// DataFusion would move a repeated operand below an adjacent window, even if it reads that window's result.
    pub fn window_node(
        &mut self,
        functions: Vec<Expr>,
        names: &[Column],
        mut rows: LogicalPlan,
    ) -> Result<LogicalPlan> {
        let mut computed: Vec<(Expr, Column)> = Vec::new();
        let mut as_column = |operand: Expr| {
            if !operand.any_column_refs() || operand.try_as_col().is_some() {
                return Ok(Transformed::no(operand));
            }
            let position = computed.iter().position(|(other, _)| *other == operand).unwrap_or_else(|| {
                computed.push((operand, Column::new_unqualified(self.new_name("operand"))));
                computed.len() - 1
            });
            Ok(Transformed::yes(Expr::Column(computed[position].1.clone())))
        };
        let functions = functions.into_iter().map(|function| function.map_children(&mut as_column).data());
        let functions = named(functions.collect::<Result<Vec<_>>>()?, names);
        if !computed.is_empty() {
            let (operands, names): (Vec<_>, Vec<_>) = computed.into_iter().unzip();
            rows = project([columns_of(&rows), named(operands, &names)].concat(), rows)?;
        }
        Window::try_new(functions, Arc::new(rows)).map(LogicalPlan::Window)
    }

    /// `plan` with a column that tells its rows apart, and that column.
    pub fn with_row_ids(&mut self, plan: LogicalPlan) -> Result<(LogicalPlan, Expr)> {
        self.with_window(plan, "row_id", Numbering::row_id(self.last_number))
    }

    /// A join on the conjuncts `on`. They all go into the join's filter, from which DataFusion extracts any equijoin
    /// keys.
    pub fn join(&self, left: LogicalPlan, right: LogicalPlan, kind: JoinType, on: Vec<Expr>) -> Result<LogicalPlan> {
        if kind == JoinType::Inner && is_one_row(&left) {
            return filter(on, right);
        }
        let on = if kind == JoinType::Inner { on } else { with_guarded_keys(on, &left, &right) };
        // The piecewise merge join loses outer rows whose key is NULL. It takes only a bare inequality, so `IS TRUE`
        // keeps it away.
        let hide = |test: Expr| match &test {
            Expr::BinaryExpr(binary) if self.may_use_piecewise_merge_join && is_inequality(binary.op) => test.is_true(),
            _ => test,
        };
        let on = conjunction(on.into_iter().map(hide)).or((kind != JoinType::Inner).then(|| lit(true)));
        let (left, right, nulls) = (Arc::new(left), Arc::new(right), NullEquality::NullEqualsNothing);
        Join::try_new(left, right, Vec::new(), on, kind, JoinConstraint::On, nulls, false).map(LogicalPlan::Join)
    }
}

impl ExprSchema for Decorrelator {
    fn field_from_column(&self, column: &Column) -> Result<&FieldRef> {
        self.fields.get(&column.name).ok_or_else(|| internal_datafusion_err!("a subquery has no column {column}"))
    }
}

/// Wraps each fallible left operand in `on` in a `CASE` of the conjuncts that read only `left`. A hash join computes
/// its keys for all `left` rows, also for those that these conjuncts rule out.
fn with_guarded_keys(mut on: Vec<Expr>, left: &LogicalPlan, right: &LogicalPlan) -> Vec<Expr> {
    let is_of_left = |value: &Expr| !value.column_refs().iter().any(|column| right.schema().has_column(column));
    let Some(guard) = conjunction(on.iter().filter(|test| is_of_left(test) && !test.is_volatile()).cloned()) else {
        return on;
    };
    for test in on.iter_mut().filter(|test| !is_of_left(test)) {
        let Expr::BinaryExpr(BinaryExpr { left: first, right: second, .. }) = test else { continue };
        for key in [first, second].into_iter().filter(|key| is_of_left(key) && may_fail(key, left.schema())) {
            **key = case(guard.clone(), std::mem::take(key), None);
        }
    }
    on
}

/// Whether `plan` certainly has at most one row. `LogicalPlan::max_rows` is not used, as it says 0 for a `SELECT`
/// without `FROM` and can overflow.
pub fn has_one_row_at_most(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::EmptyRelation(_) => true,
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        LogicalPlan::Limit(_) if plan.fetch().is_ok_and(|fetch| fetch.is_some_and(|rows| rows <= 1)) => true,
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
            has_one_row_at_most(plan.inputs()[0])
        }
        _ => false,
    }
}

/// One row without columns, which is the identity of the cross join.
pub fn one_row() -> LogicalPlan {
    LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: true, schema: Arc::new(DFSchema::empty()) })
}

pub fn is_one_row(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::EmptyRelation(empty) if empty.produce_one_row && empty.schema.fields().is_empty())
}

pub fn column(name: String) -> Expr {
    Expr::Column(Column::new_unqualified(name))
}

/// Aliases each value to the name at its position.
pub fn named(values: impl IntoIterator<Item = Expr>, names: &[Column]) -> Vec<Expr> {
    values
        .into_iter()
        .zip(names)
        .map(|(value, name)| value.alias_qualified(name.relation.clone(), &name.name))
        .collect()
}

/// `CASE WHEN condition THEN value ELSE otherwise END`.
pub fn case(condition: Expr, value: Expr, otherwise: Option<Expr>) -> Expr {
    Expr::Case(Case::new(None, vec![(Box::new(condition), Box::new(value))], otherwise.map(Box::new)))
}

pub fn project(values: Vec<Expr>, input: LogicalPlan) -> Result<LogicalPlan> {
    Projection::try_new(values, Arc::new(input)).map(LogicalPlan::Projection)
}

/// `input` under a filter of all `conditions`, or as it is if there are none.
pub fn filter(conditions: Vec<Expr>, input: LogicalPlan) -> Result<LogicalPlan> {
    match conjunction(conditions) {
        Some(predicate) => Filter::try_new(predicate, Arc::new(input)).map(LogicalPlan::Filter),
        None => Ok(input),
    }
}
