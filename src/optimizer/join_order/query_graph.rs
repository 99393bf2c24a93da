//! Flattens a tree of inner joins, with the filters, projections, semi joins and anti joins between them.
//!
//! The columns of all relations are numbered in one sequence, and every expression is restated over those numbers. A
//! predicate can then be applied at any join that has its relations.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Schema};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{JoinSide, JoinType, NullEquality};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Column, Literal};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr, split_conjunction};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::CrossJoinExec;
use datafusion::physical_plan::joins::utils::ColumnIndex;
use datafusion::physical_plan::projection::ProjectionExec;

use crate::algorithm::encode::types::value_type;
use crate::expressions::{binary, has_lambda, inline, nodes_of};
use crate::fallibility::{call_may_fail, cast_may_fail};
use crate::operators::join::plan::stock::StockJoin;
use crate::plan::Plan;

/// A set of relations, with one bit for each.
pub type Relations = u64;

/// An order of joins.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Tree {
    Relation(usize),
    Join(Box<[Tree; 2]>),
}

impl Tree {
    pub fn relations(&self) -> Relations {
        match self {
            Self::Relation(position) => 1 << position,
            Self::Join(inputs) => inputs[0].relations() | inputs[1].relations(),
        }
    }

    /// The input that has all of `relations`, if this is a join and there is one.
    pub fn input_with(&self, relations: Relations) -> Option<&Self> {
        let Self::Join(inputs) = self else { return None };
        inputs.iter().find(|input| is_subset(relations, input.relations()))
    }
}

pub fn is_subset(relations: Relations, of: Relations) -> bool {
    relations & !of == 0
}

/// An input of the joins.
pub struct Relation {
    pub plan: Plan,
    /// The number of its first column.
    pub first_column: usize,
}

pub struct Predicate {
    pub expression: PhysicalExprRef,
    /// It cannot be applied before these are joined.
    pub needs: Relations,
    /// Whether it was in a filter above the joins, as one with a scalar subquery is.
    pub was_filter: bool,
}

/// A semi or an anti join, which filters the rows of some relations.
pub struct SemiJoin {
    pub join_type: JoinType,
    pub tested: Relation,
    pub conditions: Vec<PhysicalExprRef>,
    /// It cannot be applied before these are joined.
    pub needs: Relations,
    /// The relations that were joined below it.
    pub written_above: Relations,
}

#[derive(Default)]
pub struct QueryGraph {
    pub relations: Vec<Relation>,
    /// In the order in which the plan applied them.
    pub predicates: Vec<Predicate>,
    pub semi_joins: Vec<SemiJoin>,
    fields: Vec<FieldRef>,
    /// For each column, its relation. Empty for the input that a semi join tests against.
    owners: Vec<Relations>,
}

/// A flattened plan: its order of joins, and its columns.
pub struct Flattened {
    pub tree: Tree,
    pub columns: Vec<PhysicalExprRef>,
}

/// How many of the first inputs of `plan` belong to the same tree as it. Zero if it cannot be flattened.
pub fn inputs_in_tree(plan: &Plan) -> usize {
    let is_candidate = plan.is::<FilterExec>() || plan.is::<ProjectionExec>();
    let count = match StockJoin::of(plan) {
        Some(StockJoin::Hash(join)) if join.null_aware || join.null_equality() == NullEquality::NullEqualsNull => 0,
        Some(join) if join.join_type() == JoinType::Inner => 2,
        Some(join) => usize::from(matches!(join.join_type(), JoinType::LeftSemi | JoinType::LeftAnti)),
        None if plan.is::<CrossJoinExec>() => 2,
        None => usize::from(is_candidate),
    };
    let mut can_move = plan.fetch().is_none() && (count == 2 || (count == 1 && inputs_in_tree(plan.children()[0]) > 0));
    let _ = plan.apply_expressions(&mut |expression| {
        can_move = can_move && !is_volatile(expression) && !has_lambda(expression);
        Ok(TreeNodeRecursion::Continue)
    });
    if can_move { count } else { 0 }
}

impl QueryGraph {
    /// Adds `plan` to the graph. `None` if it has too many relations, or an expression would grow too large.
    pub fn add(&mut self, plan: &Plan) -> Option<Flattened> {
        if inputs_in_tree(plan) == 0 {
            let position = self.relations.len();
            let (relation, columns) = self.add_columns(plan, Relations::checked_shl(1, position as u32)?);
            self.relations.push(relation);
            return Some(Flattened { tree: Tree::Relation(position), columns });
        }
        let left = self.add(plan.children()[0])?;
        let over_left = |expression: &PhysicalExprRef| inline(expression, |column| &left.columns[column]);
        if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
            let columns = projection.expr().iter().map(|column| over_left(&column.expr)).collect::<Option<_>>()?;
            return Some(Flattened { columns, ..left });
        }
        if let Some(filter) = plan.downcast_ref::<FilterExec>() {
            let conjuncts = split_conjunction(filter.predicate()).into_iter().map(over_left).collect::<Option<_>>()?;
            self.add_predicates(conjuncts, left.tree.relations(), true)?;
            let kept = filter
                .projection()
                .as_ref()
                .map(|kept| kept.iter().map(|&column| Arc::clone(&left.columns[column])).collect());
            return Some(Flattened { columns: kept.unwrap_or(left.columns), tree: left.tree });
        }
        self.add_join(plan, left)
    }

    fn add_join(&mut self, plan: &Plan, left: Flattened) -> Option<Flattened> {
        let stock = StockJoin::of(plan);
        if let Some(semi) = stock.as_ref().filter(|join| join.join_type() != JoinType::Inner) {
            let (tested, columns) = self.add_columns(plan.children()[1], 0);
            let (conditions, columns) = over_inputs(semi, [&left.columns, &columns])?;
            let written_above = left.tree.relations();
            let needs = self.needs_of(&conditions, written_above);
            self.semi_joins.push(SemiJoin { join_type: semi.join_type(), tested, conditions, needs, written_above });
            return Some(Flattened { tree: left.tree, columns });
        }
        let right = self.add(plan.children()[1])?;
        let (conditions, columns) = match stock {
            Some(join) => over_inputs(&join, [&left.columns, &right.columns])?,
            None => (Vec::new(), [left.columns, right.columns].concat()),
        };
        let tree = Tree::Join(Box::new([left.tree, right.tree]));
        self.add_predicates(conditions, tree.relations(), false)?;
        Some(Flattened { tree, columns })
    }

    fn add_columns(&mut self, plan: &Plan, owner: Relations) -> (Relation, Vec<PhysicalExprRef>) {
        let first_column = self.fields.len();
        self.fields.extend(plan.schema().fields().iter().cloned());
        self.owners.resize(self.fields.len(), owner);
        let column = |number: usize| Arc::new(Column::new(self.fields[number].name(), number)) as _;
        (Relation { plan: Arc::clone(plan), first_column }, (first_column..self.fields.len()).map(column).collect())
    }

    /// `None` if one of them can fail, and a semi join may be what guards it.
    fn add_predicates(&mut self, conjuncts: Vec<PhysicalExprRef>, joined: Relations, was_filter: bool) -> Option<()> {
        for expression in conjuncts {
            if !self.semi_joins.is_empty() && self.needs_guard(&expression) {
                return None;
            }
            let needs = self.needs_of(std::slice::from_ref(&expression), joined);
            self.predicates.push(Predicate { expression, needs, was_filter });
        }
        Some(())
    }

    /// What `conditions` read. If they can fail, they wait for all that was `joined` before them, which may guard them.
    fn needs_of(&self, conditions: &[PhysicalExprRef], joined: Relations) -> Relations {
        let read = conditions.iter().fold(0, |read, condition| read | self.read_by(condition));
        if read == 0 || conditions.iter().any(|condition| self.needs_guard(condition)) { joined } else { read }
    }

    /// Whether `expression` may fail on a row that a join would have dropped. A function of several relations, such as
    /// the root of a distance, does not count.
    fn needs_guard(&self, expression: &PhysicalExprRef) -> bool {
        let schema = self.schema();
        let type_of = |expression: &PhysicalExprRef| expression.data_type(&schema).unwrap_or(DataType::Null);
        let varies = |operand: &PhysicalExprRef| self.read_by(operand) != 0;
        nodes_of(expression).filter(|node| varies(node)).any(|node| {
            if let Some(call) = node.downcast_ref::<ScalarFunctionExpr>() {
                let takes_text =
                    call.args().iter().any(|operand| varies(operand) && value_type(&type_of(operand)).is_string());
                let owners = collect_columns(node).into_iter().map(|column| self.owners[column.index()]);
                HashSet::<Relations>::from_iter(owners).len() == 1
                    && call_may_fail(call.fun(), takes_text, call.return_type())
            } else if let Some(binary) = node.downcast_ref::<BinaryExpr>() {
                matches!(binary.op(), Operator::Divide | Operator::Modulo)
                    && !binary.right().is::<Literal>()
                    && !type_of(node).is_floating()
            } else {
                node.downcast_ref::<CastExpr>()
                    .is_some_and(|cast| cast_may_fail(&type_of(cast.expr()), cast.cast_type()))
            }
        })
    }

    pub fn read_by(&self, expression: &PhysicalExprRef) -> Relations {
        collect_columns(expression).iter().fold(0, |read, column| read | self.owners[column.index()])
    }

    /// The schema that all its expressions are over.
    pub fn schema(&self) -> Schema {
        Schema::new(self.fields.clone())
    }

    /// The predicates that a join of `a` and `b` applies.
    pub fn predicates_between(&self, a: Relations, b: Relations) -> impl Iterator<Item = &Predicate> {
        self.predicates
            .iter()
            .filter(move |Predicate { needs, .. }| is_subset(*needs, a | b) && needs & a != 0 && needs & b != 0)
    }
}

/// The conjuncts and the output columns of `join`, given the columns of its inputs.
fn over_inputs(
    join: &StockJoin,
    inputs: [&[PhysicalExprRef]; 2],
) -> Option<(Vec<PhysicalExprRef>, Vec<PhysicalExprRef>)> {
    let source = |column: &ColumnIndex| &inputs[usize::from(column.side == JoinSide::Right)][column.index];
    let mut conjuncts = Vec::new();
    if let StockJoin::Hash(join) = join {
        for (left, right) in join.on() {
            let [left, right] =
                [(left, inputs[0]), (right, inputs[1])].map(|(key, input)| inline(key, |column| &input[column]));
            conjuncts.push(binary(&left?, Operator::Eq, &right?));
        }
    }
    if let Some(filter) = join.filter() {
        let whole = inline(filter.expression(), |column| source(&filter.column_indices()[column]))?;
        conjuncts.extend(split_conjunction(&whole).into_iter().cloned());
    }
    Some((conjuncts, join.mapping().columns.iter().map(|column| Arc::clone(source(column))).collect()))
}
