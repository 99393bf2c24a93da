//! Takes a correlated subquery apart, into rows that do not depend on the outer row and expressions that do.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    self, BinaryExpr, Expr, FetchType, Filter, LogicalPlan, LogicalPlanBuilder, Operator, SkipType, Sort, SortExpr, lit,
};

use crate::helper_columns::Helper;

/// Its expressions are over the outer row and a row of `rows`.
pub struct Correlated {
    /// With column names of their own.
    pub rows: LogicalPlan,
    /// A column of `rows` that is never NULL, until a join pads it.
    pub marker: Expr,
    pub conditions: Vec<Expr>,
    pub order: Vec<SortExpr>,
    pub limit: Option<Limit>,
    /// An aggregate over the rows that are left. The columns are then over its results.
    pub summed: Option<Summed>,
    /// What the subquery selects.
    pub columns: Vec<Expr>,
}

/// Each group and function comes with the name of its result.
pub struct Summed {
    pub groups: Vec<(Expr, String)>,
    pub functions: Vec<(Expr, String)>,
    pub having: Vec<Expr>,
}

#[derive(Debug, Clone, Copy)]
pub struct Limit {
    pub skip: u64,
    pub fetch: u64,
}

impl Correlated {
    /// `None` unless the subquery only filters, selects, sorts, limits and aggregates by the `outer` row.
    pub fn of(subquery: &LogicalPlan, outer: &DFSchema, table: &str) -> Result<Option<Self>> {
        if subquery.all_out_ref_exprs().is_empty() {
            return Self::independent(subquery, table).map(Some);
        }
        let [input] = subquery.inputs()[..] else { return Ok(None) };
        let Some(mut parts) = Self::of(input, outer, table)? else { return Ok(None) };
        let below = std::mem::take(&mut parts.columns);
        let resolve = |expression: &Expr| resolve(expression, input.schema(), &below, outer);
        let mut step = || {
            let tests = |filter: &Filter| -> Option<Vec<_>> {
                split_conjunction(&filter.predicate).into_iter().map(resolve).collect()
            };
            match (subquery, &mut parts.summed) {
                (LogicalPlan::Projection(projection), _) => return projection.expr.iter().map(resolve).collect(),
                (LogicalPlan::SubqueryAlias(_), _) | (LogicalPlan::Sort(Sort { fetch: None, .. }), Some(_)) => {}
                (LogicalPlan::Filter(filter), Some(summed)) => summed.having.extend(tests(filter)?),
                (LogicalPlan::Limit(limit), Some(summed)) if summed.groups.is_empty() => {
                    Limit::of(limit).filter(|limit| limit.skip == 0 && limit.fetch > 0)?;
                }
                (_, Some(_)) => return None,
                (LogicalPlan::Aggregate(aggregate), None) => {
                    let named = |(position, own): (usize, &Expr)| {
                        let name = format!("{}#{table}.{position}", Helper::Other.name_beside(&[]));
                        Some((resolve(own).filter(|own| !matches!(own, Expr::GroupingSet(_)))?, name))
                    };
                    let results = aggregate.group_expr.iter().chain(&aggregate.aggr_expr).enumerate();
                    let mut groups = results.map(named).collect::<Option<Vec<_>>>()?;
                    let columns = groups.iter().map(|(_, name)| Expr::Column(Column::new_unqualified(name))).collect();
                    let functions = groups.split_off(aggregate.group_expr.len());
                    parts.summed = Some(Summed { groups, functions, having: Vec::new() });
                    return Some(columns);
                }
                _ if parts.limit.is_some() => return None,
                (LogicalPlan::Filter(filter), None) => parts.conditions.extend(tests(filter)?),
                (LogicalPlan::Sort(Sort { expr, fetch: None, .. }), None) => {
                    parts.order =
                        expr.iter().map(|key| Some(key.with_expr(resolve(&key.expr)?))).collect::<Option<_>>()?;
                }
                (LogicalPlan::Limit(limit), None) => parts.limit = Some(Limit::of(limit)?),
                _ => return None,
            }
            Some(below.clone())
        };
        Ok(step().map(|columns| Self { columns, ..parts }))
    }

    fn independent(rows: &LogicalPlan, table: &str) -> Result<Self> {
        let schema = rows.schema();
        // The position keeps namesakes apart, also from outer columns that have no table.
        let names =
            schema.fields().iter().enumerate().map(|(position, field)| format!("{}#{table}.{position}", field.name()));
        let (names, marker): (Vec<_>, _) = (names.collect(), format!("{}#{table}", Helper::Other.name_beside(&[])));
        let renamed = schema.columns().into_iter().zip(&names).map(|(column, name)| Expr::Column(column).alias(name));
        let rows =
            LogicalPlanBuilder::from(rows.clone()).project(renamed.chain([lit(true).alias(&marker)]))?.build()?;
        let column = |name| Expr::Column(Column::new_unqualified(name));
        let columns = names.into_iter().map(column).collect();
        Ok(Self {
            rows,
            marker: column(marker),
            conditions: Vec::new(),
            order: Vec::new(),
            limit: None,
            summed: None,
            columns,
        })
    }

    /// Whether it has no limit, and only equalities tie it to the `outer` row.
    pub fn is_joined_by_equalities(&self, outer: &DFSchema) -> bool {
        let is_plain = |test: &Expr| {
            matches!(test, Expr::BinaryExpr(BinaryExpr { op: Operator::Eq, .. }))
                || !test.column_refs().iter().any(|column| outer.has_column(column))
        };
        self.limit.is_none() && self.conditions.iter().all(is_plain)
    }

    pub fn has_at_most_one_row(&self) -> bool {
        self.summed.as_ref().map_or(self.limit.is_some_and(|limit| limit.fetch <= 1), |summed| summed.groups.is_empty())
    }
}

impl Limit {
    fn of(node: &logical_expr::Limit) -> Option<Self> {
        match (node.get_skip_type().ok()?, node.get_fetch_type().ok()?) {
            (SkipType::Literal(skip), FetchType::Literal(Some(fetch))) => {
                Some(Self { skip: skip as u64, fetch: fetch as u64 })
            }
            _ => None,
        }
    }
}

/// `expression` with `values` for the columns of `input`. `None` if it would then mean something else.
pub fn resolve(expression: &Expr, input: &DFSchema, values: &[Expr], outer: &DFSchema) -> Option<Expr> {
    let mut is_safe = !expression.is_volatile();
    let replace = |part: Expr| {
        let replacement = match &part {
            Expr::Alias(alias) => Some(Expr::clone(&alias.expr)),
            Expr::Column(column) => input.maybe_index_of_column(column).map(|position| values[position].clone()),
            Expr::OuterReferenceColumn(_, column) => outer.has_column(column).then(|| Expr::Column(column.clone())),
            Expr::ScalarSubquery(subquery) if subquery.outer_ref_columns.is_empty() => {
                return Ok(Transformed::no(part));
            }
            Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_) => None,
            _ => return Ok(Transformed::no(part)),
        };
        is_safe &= replacement.is_some();
        Ok(Transformed::yes(replacement.unwrap_or(part)))
    };
    let resolved = expression.clone().transform_up(replace).ok()?.data;
    is_safe.then_some(resolved)
}
