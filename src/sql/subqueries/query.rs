//! The intermediate form of a subquery, between its translation and its join to the outer rows.
//!
//! A [`Query`] is a select-project-join block. An operator that does not fit into one, such as an aggregate, is a
//! source with a block of its own as input. With the outer column `r.k` named `k#1`:
//!
//! ```text
//! SELECT sum(w) FROM s WHERE s.k < r.k
//!
//! Query: columns=[sum#4]
//!   Dependent: Aggregate [sum(w#3)], outputs=[sum#4], reads={k#1}
//!     Query: conditions=[k#2 < k#1]
//!       Table: s, with the columns k#2 and w#3
//! ```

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
    /// The items of the `FROM`. Each may read the columns of those before it. With no source, the query has one row.
    pub sources: Vec<Source>,
    pub conditions: Vec<Expr>,
    pub columns: Vec<Expr>,
    pub order: Vec<SortExpr>,
    /// Whether some outer row may get more than one row.
    pub may_have_many_rows: bool,
}

/// An item in the `FROM` of a [`Query`].
#[derive(Debug, Clone)]
pub enum Source {
    /// A plan that reads no outer row.
    Table(LogicalPlan),
    Dependent(Box<Dependent>),
}

/// A correlated operator with its input. It has to run once for each row that supplies the columns in `reads`.
#[derive(Debug, Clone)]
pub struct Dependent {
    pub operator: Operator,
    pub input: Query,
    pub outputs: Vec<Column>,
    /// Its free variables: the columns that come from an outer row or from an earlier source.
    pub reads: HashSet<Column>,
}

/// What a [`Dependent`] does with its input. Unless a variant says otherwise, its outputs are its input's columns.
#[derive(Debug, Clone)]
pub enum Operator {
    /// Computes the columns once, where they must not be inlined.
    Project,
    /// Gives the input's rows, or a row of NULLs if it has none.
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
    /// The `UNION ALL` of these branches. The input has nothing but conditions, which apply to all branches.
    Union(Vec<Query>),
    /// Unnests the lists at these positions, each to its depth.
    Unnest(Vec<(usize, usize)>, UnnestOptions),
}

/// A `ROLLUP`, a `CUBE` or `GROUPING SETS`.
#[derive(Debug, Clone)]
pub struct GroupingSets {
    /// The positions of each set's keys.
    pub sets: Vec<Vec<usize>>,
    /// The field of DataFusion's grouping id, which has a bit for each key that a row's set leaves out.
    pub id: FieldRef,
}

/// `OFFSET` and `LIMIT`.
#[derive(Debug, Clone)]
pub enum Slice {
    Literal {
        skip: u64,
        fetch: Option<u64>,
    },
    /// Counts that come from parameters or outer columns. NULL is the same as leaving the clause out.
    Computed {
        skip: Box<Expr>,
        fetch: Box<Expr>,
    },
}

impl Query {
    /// `SELECT * FROM table`.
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

    /// The outer columns that the query reads, together with those that the expressions `more` over its rows read.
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

    /// Whether the query is at most one table under conditions, and so takes at most one join.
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
    /// The source for `operator` over `input`, with its free variables worked out.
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
