//! Replaces the subqueries in an expression by columns of joins.
//!
//! | Subquery | Join |
//! |---|---|
//! | scalar | a left join; unless it has at most one row, with a count that must not exceed 1 |
//! | `EXISTS` | a mark join, or a count above 0 if the subquery is more than one table |
//! | `x op ANY (…)`, `IN` | true if a row exists for which `x op y`; else NULL if one exists for which that is NULL |
//! | `x op ALL (…)`, `NOT IN` | the negation of `ANY` with the opposite comparison |
//!
//! The join is added to the sources of the enclosing [`Query`], and the expression is restated over its outputs:
//!
//! ```text
//! WHERE r.k > ANY (SELECT w FROM s WHERE s.k < r.k)
//!     LeftSemi Join: s.k < r.k AND r.k > s.w           in WHERE, NULL acts as false, so one join is enough
//!
//! SELECT (SELECT w FROM s WHERE s.k < r.k)
//!     Projection: prefap_require(count <= 1, '…', w)
//!       Aggregate: groupBy=[id], aggr=[count(*), first_value(w)]       both over matched rows only
//!         Left Join: s.k < r.k
//! ```

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, ScalarValue, not_impl_err};
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::expr::{InSubquery, SetComparison, SetQuantifier};
use datafusion::logical_expr::utils::{conjunction, disjunction};
use datafusion::logical_expr::{
    BinaryExpr, Case, Expr, ExprSchemable, FetchType, LogicalPlan, LogicalPlanBuilder, Operator as BinaryOperator,
    SkipType, SortExpr, binary_expr, lit,
};

use super::decorrelator::{Decorrelator, case, is_one_row};
use super::equalities::{Grouping, Uncorrelated};
use super::query::{Dependent, Operator, Query, Source};
use super::scopes::{Row, Scope, has_subquery};
use super::translation_rules::{Duplicates, may_be_inlined};
use super::union_rule::push_into_branches;
use crate::compat::outer_references::is_correlated;
use crate::functions::any_value::AnyValue;
use crate::functions::require::require;

/// The effect of a NULL result where an expression is used. If it acts as true or false, `IN` needs less work.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum NullActsAs {
    /// NULL differs from both, as in a select list.
    Itself,
    /// As in a `WHERE`.
    False,
    /// As under a `NOT` in a `WHERE`.
    True,
}

impl NullActsAs {
    fn negated(self) -> Self {
        match self {
            Self::Itself => self,
            Self::False => Self::True,
            Self::True => Self::False,
        }
    }
}

/// The surroundings of an expression: the row that its columns refer to, and the outer rows.
#[derive(Clone, Copy)]
struct Context<'a> {
    row: &'a Row,
    scope: &'a Scope,
    /// Inside a `CASE`, the condition under which it is evaluated. A subquery must not fail on the other rows.
    guard: Option<&'a Expr>,
}

impl Decorrelator {
    /// Restates `expressions`, which read `row`, over the columns of `query`. Their subqueries become sources of
    /// `query`.
    pub fn resolve_all<'a>(
        &mut self,
        expressions: impl IntoIterator<Item = &'a Expr>,
        query: &mut Query,
        row: &Row,
        scope: &Scope,
    ) -> Result<Vec<Expr>> {
        let context = Context { row, scope, guard: None };
        expressions
            .into_iter()
            .map(|written| self.resolve(written.clone(), query, context, NullActsAs::Itself))
            .collect()
    }

    /// As [`Self::resolve_all`], for sort keys.
    pub fn resolve_order(
        &mut self,
        order: &[SortExpr],
        query: &mut Query,
        row: &Row,
        scope: &Scope,
    ) -> Result<Vec<SortExpr>> {
        let keys = self.resolve_all(order.iter().map(|key| &key.expr), query, row, scope)?;
        Ok(order.iter().zip(keys).map(|(key, value)| key.with_expr(value)).collect())
    }

    /// As [`Self::resolve_all`], and filters `query` by the result.
    pub fn resolve_condition(&mut self, condition: &Expr, query: &mut Query, row: &Row, scope: &Scope) -> Result<()> {
        let condition =
            self.resolve(condition.clone(), query, Context { row, scope, guard: None }, NullActsAs::False)?;
        query.filter(condition);
        Ok(())
    }

    fn resolve(&mut self, expression: Expr, query: &mut Query, context: Context, null: NullActsAs) -> Result<Expr> {
        match expression {
            plain if !has_subquery(&plain) => {
                let substitute = |part: Expr| match part {
                    Expr::Alias(alias) => Ok(Transformed::yes(*alias.expr)),
                    Expr::Column(column) => context.row.value(&column).map(Transformed::yes),
                    Expr::OuterReferenceColumn(_, column) => context.scope.value(&column).map(Transformed::yes),
                    other => Ok(Transformed::no(other)),
                };
                plain.transform_up(substitute).data()
            }
            Expr::Alias(alias) => self.resolve(*alias.expr, query, context, null),
            Expr::Not(inner) => self.resolve(*inner, query, context, null.negated()).map(negation),
            Expr::Case(case) => self.resolve_case(case, query, context),
            Expr::ScalarSubquery(subquery) if !is_correlated(&subquery.subquery) => {
                self.keep_subqueries(Expr::ScalarSubquery(subquery)).data()
            }
            Expr::ScalarSubquery(subquery) => {
                let rows = self.subquery(&subquery.subquery, context, Duplicates::Count)?;
                self.scalar(query, rows)
            }
            Expr::Exists(exists) => {
                let rows = self.subquery(strip_for_exists(&exists.subquery.subquery), context, Duplicates::Ignore)?;
                self.exists(query, rows).map(|found| if exists.negated { negation(found) } else { found })
            }
            Expr::InSubquery(InSubquery { expr, subquery, negated }) => {
                let (op, quantifier) = match negated {
                    true => (BinaryOperator::NotEq, SetQuantifier::All),
                    false => (BinaryOperator::Eq, SetQuantifier::Any),
                };
                self.resolve(
                    Expr::SetComparison(SetComparison::new(expr, subquery, op, quantifier)),
                    query,
                    context,
                    null,
                )
            }
            Expr::SetComparison(SetComparison { expr, subquery, op, quantifier }) => {
                let mut value = self.resolve(*expr, query, context, NullActsAs::Itself)?;
                if !may_be_inlined(&value) {
                    let computed = self.compute_columns(Query { columns: vec![value], ..Query::default() })?;
                    value = query.cross_join(computed).remove(0);
                }
                let rows = self.subquery(&subquery.subquery, context, Duplicates::Ignore)?;
                match (quantifier, op.negate()) {
                    (SetQuantifier::Any, _) => self.any(query, value, op, rows, null),
                    (SetQuantifier::All, Some(op)) => self.any(query, value, op, rows, null.negated()).map(negation),
                    (SetQuantifier::All, None) => not_impl_err!("{op} ALL (subquery)"),
                }
            }
            other => {
                let is_logic = matches!(&other, Expr::BinaryExpr(BinaryExpr { op, .. }) if op.is_logic_operator());
                let null = if is_logic { null } else { NullActsAs::Itself };
                other.map_children(|child| self.resolve(child, query, context, null).map(Transformed::yes)).data()
            }
        }
    }

    /// Resolves a `CASE`, and guards the subqueries in each branch by the condition under which that branch is reached.
    fn resolve_case(&mut self, written: Case, query: &mut Query, context: Context) -> Result<Expr> {
        let base = written.expr.map(|base| self.resolve(*base, query, context, NullActsAs::Itself)).transpose()?;
        // The conditions under which each branch is passed over, starting with those of an enclosing `CASE`.
        let mut passed: Vec<_> = context.guard.map(|guard| guard.clone().is_not_true()).into_iter().collect();
        let mut resolve = |value: Box<Expr>, passed: &[Expr], taken: Option<&Expr>| {
            let guard = has_subquery(&value).then(|| branch_guard(passed, taken)).flatten();
            let context = Context { guard: guard.as_ref().or(context.guard), ..context };
            self.resolve(*value, query, context, NullActsAs::Itself).map(Box::new)
        };
        let mut branches = Vec::new();
        for (when, then) in written.when_then_expr {
            let when = resolve(when, &passed, None)?;
            let taken = base.clone().map_or_else(|| *when.clone(), |base| base.eq(*when.clone()));
            branches.push((when, resolve(then, &passed, Some(&taken))?));
            passed.push(taken);
        }
        let otherwise = written.else_expr.map(|otherwise| resolve(otherwise, &passed, None)).transpose()?;
        Ok(Expr::Case(Case::new(base.map(Box::new), branches, otherwise)))
    }

    /// Translates a subquery's `plan`. If it is correlated, it has no rows for an outer row that fails the guard.
    fn subquery(&mut self, plan: &LogicalPlan, context: Context, duplicates: Duplicates) -> Result<Query> {
        let mut rows = self.translate(plan, &context.scope.within(context.row), duplicates)?;
        rows.order.clear();
        // An uncorrelated subquery runs once, whichever rows reach it.
        rows.conditions.extend(context.guard.filter(|_| !rows.outer_columns([]).is_empty()).cloned());
        Ok(rows)
    }

    /// The value of the scalar subquery `rows`, for each row of `query`.
    fn scalar(&mut self, query: &mut Query, mut rows: Query) -> Result<Expr> {
        if !rows.may_have_many_rows {
            return Ok(self.left_join(query, rows)?.remove(0));
        }
        let value = AnyValue::of(rows.columns.remove(0));
        let [rows, value] = self.scalar_aggregates(query, rows, [count(lit(1i64)), value])?;
        Ok(require(rows.lt_eq(lit(1i64)), "a scalar subquery returned more than one row", value))
    }

    /// The results of `functions` over all `rows`, for each row of `query`.
    fn scalar_aggregates<const N: usize>(
        &mut self,
        query: &mut Query,
        mut rows: Query,
        functions: [Expr; N],
    ) -> Result<[Expr; N]> {
        rows.columns.clear();
        let totals = self.aggregate(rows, functions.into(), None)?;
        let mut results = query.cross_join(totals).into_iter();
        Ok(std::array::from_fn(|_| results.next().unwrap_or_default()))
    }

    /// Whether there are any `rows`, for each row of `query`. It is never NULL.
    pub fn exists(&mut self, query: &mut Query, mut rows: Query) -> Result<Expr> {
        (rows.columns, rows.order) = (Vec::new(), Vec::new());
        // A hash join visits every row that has the key, though the first would do. So the keys are made distinct.
        if let Some(Uncorrelated { table, keys }) = self.take_uncorrelated(&mut rows, [], Grouping::Aggregate(&[]))? {
            rows.sources.extend((!is_one_row(&table)).then_some(Source::Table(table)));
            if !keys.is_empty() {
                rows =
                    Query { columns: Vec::new(), ..self.aggregate(Query { columns: keys, ..rows }, Vec::new(), None)? };
            }
        }
        match &mut rows.sources[..] {
            // This avoids `IS TRUE`, about whose nullability DataFusion's logical and physical plans disagree.
            [] => return Ok(case(conjunction(rows.conditions).unwrap_or(lit(true)), lit(1), None).is_not_null()),
            [Source::Table(table)] => {
                let reads_table =
                    |test: &Expr| test.column_refs().iter().any(|column| table.schema().has_column(column));
                if !rows.conditions.iter().any(|test| reads_table(test) || test.is_volatile()) {
                    *table = LogicalPlanBuilder::from(std::mem::take(table)).limit(0, Some(1))?.build()?;
                }
                let mark = self.new_flag("exists");
                query.sources.push(Dependent::source(Operator::Exists, rows, vec![mark.clone()]));
                return Ok(Expr::Column(mark));
            }
            [Source::Dependent(dependent)] => {
                if let Dependent { operator: Operator::Union(branches), outputs, .. } = dependent.as_mut() {
                    push_into_branches(rows.conditions, branches, outputs)?;
                    let marks = branches.drain(..).map(|branch| self.exists(query, branch));
                    return Ok(disjunction(marks.collect::<Result<Vec<_>>>()?).unwrap_or(lit(false)));
                }
            }
            _ => {}
        }
        if !rows.may_have_many_rows {
            let rows = Query { columns: vec![lit(1)], ..rows };
            return Ok(self.left_join(query, rows)?.remove(0).is_not_null());
        }
        let [rows] = self.scalar_aggregates(query, rows, [count(lit(1i64))])?;
        Ok(rows.gt(lit(0i64)))
    }

    /// `value op ANY (rows)`, for each row of `query`.
    fn any(
        &mut self,
        query: &mut Query,
        value: Expr,
        op: BinaryOperator,
        mut rows: Query,
        null: NullActsAs,
    ) -> Result<Expr> {
        let other = rows.columns.remove(0);
        let comparison = binary_expr(value.clone(), op, other.clone());
        let such_that = |test: Expr, mut rows: Query| {
            rows.conditions.push(test);
            rows
        };
        if null == NullActsAs::False || !comparison.nullable(self)? {
            return self.exists(query, such_that(comparison, rows));
        }
        self.join_inner_sources(&mut rows)?;
        let (found, unknown) = if rows.is_plain() {
            let found = self.exists(query, such_that(comparison.clone(), rows.clone()))?;
            // A hash join would test `IS NULL` on all pairs of a group. Counting the group's NULLs takes one pass.
            let groups = (op == BinaryOperator::Eq)
                .then(|| self.take_uncorrelated(&mut rows, [&other], Grouping::Aggregate(&[])));
            match groups.transpose()?.flatten() {
                Some(Uncorrelated { table, .. }) => {
                    rows.sources.push(Source::Table(table));
                    let [all, known] = self.scalar_aggregates(query, rows, [count(lit(1i64)), count(other)])?;
                    (found, all.clone().gt(known).or(value.is_null().and(all.gt(lit(0i64)))))
                }
                None => (found, self.exists(query, such_that(comparison.is_null(), rows))?),
            }
        } else {
            let counted = |test: Expr| count(case(test, lit(1i64), None));
            let [found, unknown] =
                self.scalar_aggregates(query, rows, [counted(comparison.clone()), counted(comparison.is_null())])?;
            (found.gt(lit(0i64)), unknown.gt(lit(0i64)))
        };
        Ok(match null {
            NullActsAs::True => found.or(unknown),
            _ => found.or(unknown.and(lit(ScalarValue::Boolean(None)))),
        })
    }
}

/// The condition under which a `CASE` finds none of the conditions `passed` true, and then finds `taken` true.
///
/// `None` if that is the same for all rows, or if it cannot be evaluated a second time.
fn branch_guard(passed: &[Expr], taken: Option<&Expr>) -> Option<Expr> {
    let skipped: Vec<_> = passed.iter().map(|test| (Box::new(test.clone()), Box::new(lit(0)))).collect();
    let guard = match taken {
        _ if skipped.is_empty() => taken?.clone(),
        // The `CASE` yields numbers, since DataFusion turns one of booleans into AND and OR, which evaluate all
        // operands.
        _ => {
            let reached = taken.map_or(lit(1), |taken| case(taken.clone(), lit(1), Some(lit(0))));
            Expr::Case(Case::new(None, skipped, Some(Box::new(reached)))).eq(lit(1))
        }
    };
    (guard.any_column_refs() && may_be_inlined(&guard)).then_some(guard)
}

/// `NOT test`, in the form that gives a `WHERE` the most conjuncts, each of which may become an anti join.
fn negation(test: Expr) -> Expr {
    match test {
        Expr::Not(inner) => *inner,
        Expr::BinaryExpr(BinaryExpr { left, op: BinaryOperator::Or, right }) => negation(*left).and(negation(*right)),
        other => !other,
    }
}

/// `plan` without the top nodes that cannot change whether it has a row.
pub fn strip_for_exists(plan: &LogicalPlan) -> &LogicalPlan {
    match plan {
        LogicalPlan::Projection(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Distinct(_)
        | LogicalPlan::Window(_) => strip_for_exists(plan.inputs()[0]),
        LogicalPlan::Sort(sort) if sort.fetch != Some(0) => strip_for_exists(&sort.input),
        LogicalPlan::Limit(limit) => match (limit.get_skip_type(), limit.get_fetch_type()) {
            (Ok(SkipType::Literal(0)), Ok(FetchType::Literal(None | Some(1..)))) => strip_for_exists(&limit.input),
            _ => plan,
        },
        _ => plan,
    }
}
