//! Scalar functions of other engines that stand for an expression of DataFusion's own.
//!
//! The simplifier expands each call, so joins can search by the result, and no other process needs to know the function.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::cast;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

/// The types that the arguments are cast to, and the type of the result.
pub type Types = (Vec<DataType>, DataType);

/// The definition of such a function.
#[derive(Debug)]
pub struct Macro {
    /// The name, and then its aliases.
    pub names: &'static [&'static str],
    /// For arguments of the given types.
    pub types: fn(&[DataType]) -> Result<Types>,
    /// The expression for these arguments, which have been cast to the given types.
    pub expand: fn(Vec<Expr>, &[DataType]) -> Result<Expr>,
}

impl Macro {
    pub fn udf(&'static self) -> Arc<ScalarUDF> {
        let aliases = self.names[1..].iter().map(|&name| name.to_owned()).collect();
        Arc::new(
            MacroUdf { definition: self, aliases, signature: Signature::user_defined(Volatility::Immutable) }.into(),
        )
    }
}

impl PartialEq for Macro {
    fn eq(&self, other: &Self) -> bool {
        self.names == other.names
    }
}

impl Eq for Macro {}

impl Hash for Macro {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.names.hash(state);
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct MacroUdf {
    definition: &'static Macro,
    aliases: Vec<String>,
    signature: Signature,
}

impl ScalarUDFImpl for MacroUdf {
    fn name(&self) -> &str {
        self.definition.names[0]
    }

    fn aliases(&self) -> &[String] {
        &self.aliases
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok((self.definition.types)(types)?.0)
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok((self.definition.types)(types)?.1)
    }

    fn simplify(&self, arguments: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        let types = arguments.iter().map(|argument| context.get_data_type(argument)).collect::<Result<Vec<_>>>()?;
        // `PREPARE` simplifies before types are coerced, and before its parameters have theirs.
        if arguments
            .iter()
            .any(|argument| argument.exists(|part| Ok(matches!(part, Expr::Placeholder(_)))).unwrap_or(true))
        {
            return Ok(ExprSimplifyResult::Original(arguments));
        }
        let (wanted, _) = (self.definition.types)(&types)?;
        let typed = arguments.into_iter().zip(types.iter().zip(&wanted));
        let arguments = typed
            .map(|(argument, (given, wanted))| if given == wanted { argument } else { cast(argument, wanted.clone()) });
        (self.definition.expand)(arguments.collect(), &wanted).map(ExprSimplifyResult::Simplified)
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        exec_err!("{} needs the optimizer rule simplify_expressions", self.name())
    }
}
