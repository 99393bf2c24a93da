//! Restates the expressions of other engines that DataFusion parses, but does not plan.
//!
//! ```text
//! (a, b) OVERLAPS (c, d)     prefap_overlaps(a, b, c, d)
//! INTERVAL (n) MINUTE        n * INTERVAL '1' MINUTE
//! ```

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Function, FunctionArg, FunctionArgumentList, FunctionArguments, Ident, Interval, Value,
    VisitorMut,
};

use crate::functions::time_macros::OVERLAPS;

pub struct ForeignExpressions;

impl VisitorMut for ForeignExpressions {
    type Break = ();

    fn post_visit_expr(&mut self, expression: &mut Expr) -> ControlFlow<()> {
        match expression {
            Expr::BinaryOp { left, op: BinaryOperator::Overlaps, right } => {
                if let (Expr::Tuple(first), Expr::Tuple(second)) = (left.as_ref(), right.as_ref())
                    && (first.len(), second.len()) == (2, 2)
                {
                    *expression = call(OVERLAPS.names[0], [&first[..], second].concat());
                }
            }
            Expr::Interval(Interval { value, leading_field: Some(_), .. })
                if matches!(**value, Expr::Nested(_) | Expr::Identifier(_) | Expr::CompoundIdentifier(_)) =>
            {
                let left = std::mem::replace(value, Box::new(Expr::value(Value::SingleQuotedString("1".to_owned()))));
                let product =
                    Expr::BinaryOp { left, op: BinaryOperator::Multiply, right: Box::new(expression.clone()) };
                *expression = Expr::Nested(Box::new(product));
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

fn call(name: &str, arguments: Vec<Expr>) -> Expr {
    let args = arguments.into_iter().map(|argument| FunctionArg::Unnamed(argument.into())).collect();
    Expr::Function(Function {
        name: vec![Ident::new(name)].into(),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList { duplicate_treatment: None, args, clauses: Vec::new() }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}
