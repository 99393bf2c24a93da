//! The form in which a subquery waits for its outer rows.

use std::collections::HashSet;

use arrow::datatypes::FieldRef;
use datafusion::common::{Column, UnnestOptions};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr, lit};

/// `SELECT columns FROM sources WHERE conditions ORDER BY order`.
///
/// Filters, projections and inner joins only add to these lists, which lets each condition go to the first
/// join that has its columns. A column that no source provides is one of an outer row.
#[derive(Debug, Clone, Default)]
pub struct Query {
    /// A source may read the columns of those before it. With none, there is one row.
    pub sources: Vec<Source>,
    pub conditions: Vec<Expr>,
    pub columns: Vec<Expr>,
    pub order: Vec<SortExpr>,
    /// Whether some outer row may get more than one row.
    pub may_have_many_rows: bool,
}

#[derive(Debug, Clone)]
pub enum Source {
    /// A plan that reads no outer row.
    Table(LogicalPlan),
    Dependent(Box<Dependent>),
}

/// An operator that has to run for each row of what it reads.
#[derive(Debug, Clone)]
pub struct Dependent {
    pub operator: Operator,
    pub input: Query,
    pub outputs: Vec<Column>,
    /// The columns that come from outside.
    pub reads: HashSet<Column>,
}

/// Unless it says otherwise, an operator's outputs are its input's columns.
#[derive(Debug, Clone)]
pub enum Operator {
    /// Computes the columns once, where they must not be inlined.
    Project,
    /// Gives a row of NULLs if the input has none.
    LeftJoin,
    /// Its output says whether the input, which is one table, has a row.
    Exists,
    /// The input's columns are the group keys. The outputs are those of DataFusion's `Aggregate`.
    Aggregate {
        functions: Vec<Expr>,
        grouping_sets: Option<GroupingSets>,
    },
    /// Adds an output for each function.
    Window(Vec<Expr>),
    Limit(Slice),
    /// Its input has nothing but conditions, which apply to all branches.
    Union(Vec<Query>),
    /// Unnests the lists at these positions, each to its depth.
    Unnest(Vec<(usize, usize)>, UnnestOptions),
}

/// A `ROLLUP`, a `CUBE` or `GROUPING SETS`.
#[derive(Debug, Clone)]
pub struct GroupingSets {
    /// The positions of each set's keys.
    pub sets: Vec<Vec<usize>>,
    /// The column that says which keys a row's set leaves out.
    pub id: FieldRef,
}

/// `OFFSET` and `LIMIT`.
#[derive(Debug, Clone)]
pub enum Slice {
    Literal {
        skip: u64,
        fetch: Option<u64>,
    },
    /// From parameters or outer columns. NULL is the same as leaving the clause out.
    Computed {
        skip: Box<Expr>,
        fetch: Box<Expr>,
    },
}

impl Query {
    pub fn of_table(table: LogicalPlan) -> Self {
        let columns = columns_of(&table);
        Self { sources: vec![Source::Table(table)], columns, may_have_many_rows: true, ..Self::default() }
    }

    pub fn filter(&mut self, predicate: Expr) {
        self.conditions.extend(split_conjunction_owned(predicate).into_iter().filter(|test| *test != lit(true)));
    }

    /// Adds the rows of `other` as in a cross join, and returns its columns.
    pub fn cross_join(&mut self, other: Self) -> Vec<Expr> {
        self.sources.extend(other.sources);
        self.conditions.extend(other.conditions);
        self.may_have_many_rows |= other.may_have_many_rows;
        other.columns
    }

    /// The outer columns that the query reads, or that `more` expressions over its rows do.
    pub fn outer_columns<'a>(&'a self, more: impl IntoIterator<Item = &'a Expr>) -> HashSet<Column> {
        let expressions = self.conditions.iter().chain(&self.columns).chain(self.order.iter().map(|key| &key.expr));
        let mut read: HashSet<Column> = expressions.chain(more).flat_map(Expr::column_refs).cloned().collect();
        for source in self.sources.iter().rev() {
            for column in source.outputs() {
                read.remove(&column);
            }
            if let Source::Dependent(dependent) = source {
                read.extend(dependent.reads.iter().cloned());
            }
        }
        read
    }

    pub fn has_exactly_one_row(&self) -> bool {
        let is_one_row = |source: &Source| source.as_dependent().is_some_and(Dependent::has_exactly_one_row);
        self.conditions.is_empty() && self.sources.iter().all(is_one_row)
    }

    /// Whether it is at most one table under conditions, and so takes at most one join.
    pub fn is_plain(&self) -> bool {
        matches!(self.sources[..], [] | [Source::Table(_)])
    }
}

impl Source {
    pub fn as_dependent(&self) -> Option<&Dependent> {
        match self {
            Self::Table(_) => None,
            Self::Dependent(dependent) => Some(dependent),
        }
    }

    pub fn outputs(&self) -> Vec<Column> {
        match self {
            Self::Table(table) => table.schema().columns(),
            Self::Dependent(dependent) => dependent.outputs.clone(),
        }
    }
}

impl Dependent {
    pub fn source(operator: Operator, input: Query, outputs: Vec<Column>) -> Source {
        let reads = match &operator {
            Operator::Aggregate { functions, .. } | Operator::Window(functions) => input.outer_columns(functions),
            Operator::Limit(Slice::Computed { skip, fetch }) => input.outer_columns([&**skip, fetch]),
            Operator::Union(branches) => branches.iter().flat_map(|branch| branch.outer_columns([])).collect(),
            _ => input.outer_columns([]),
        };
        Source::Dependent(Box::new(Self { operator, input, outputs, reads }))
    }

    pub fn has_exactly_one_row(&self) -> bool {
        match &self.operator {
            Operator::Exists => true,
            Operator::LeftJoin => !self.input.may_have_many_rows,
            Operator::Aggregate { grouping_sets, .. } => grouping_sets.is_none() && self.input.columns.is_empty(),
            Operator::Project => self.input.has_exactly_one_row(),
            _ => false,
        }
    }
}

pub fn columns_of(plan: &LogicalPlan) -> Vec<Expr> {
    as_expressions(&plan.schema().columns())
}

pub fn as_expressions(columns: &[Column]) -> Vec<Expr> {
    columns.iter().cloned().map(Expr::Column).collect()
}
