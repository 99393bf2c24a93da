//! Turns a test of an integer's leading bits, such as that an address is in a network, into a range.
//!
//! ```text
//! ip & mask = base     mask 0xFFFFFF00, base 0x0A000100     0x0A000100 <= ip <= 0x0A0001FF
//! ip >> n = prefix     n 8, prefix 0x0A0001                 the same
//! ```
//!
//! For a mask, that holds only if its set bits are adjacent and the address has no higher bit than they. The other
//! pairs, of which there are usually none, are left to a second search that evaluates the test itself.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator::{self, *};
use datafusion::physical_expr::expressions::{Literal, NotExpr, lit};
use datafusion::physical_expr::{PhysicalExprRef, conjunction};

use super::scope::{Reads, Scope};
use crate::expressions::{binary, operands_of};

/// Two predicates that no pair satisfies both of.
pub struct BitRange {
    /// Only pairs that pass the test satisfy it.
    pub range: PhysicalExprRef,
    /// All other pairs that pass the test satisfy it.
    pub exceptions: Option<PhysicalExprRef>,
}

/// `None` unless `test` has one of these forms, or is `(ip ^ base) & mask = 0`, with `ip` on a side of its own.
pub fn as_bit_range(scope: &Scope, test: &PhysicalExprRef) -> Option<BitRange> {
    let (bits, base) = either_order(test, Eq).find(|(bits, _)| scope.reads(bits) == Reads::Both)?;
    let data_type = Some(scope.type_of(bits)).filter(|data_type| data_type.is_integer())?;
    let [zero, one, sign] = [
        ScalarValue::new_zero(&data_type).ok()?,
        ScalarValue::new_one(&data_type).ok()?,
        ScalarValue::min(&data_type)?,
    ];
    let is_zero = base.downcast_ref::<Literal>().is_some_and(|base| *base.value() == zero);
    let [zero, one, sign] = [zero, one, sign].map(lit);
    let is_apart = |ip: &PhysicalExprRef, others: [&PhysicalExprRef; 2]| match scope.reads(ip) {
        Reads::One(side) => others
            .iter()
            .all(|other| scope.reads(other) == Reads::One(side.other()) && scope.type_of(other) == scope.type_of(ip)),
        _ => false,
    };
    let between = |ip, first: &PhysicalExprRef, free_bits| {
        [binary(ip, GtEq, first), binary(ip, LtEq, &binary(first, BitwiseOr, &free_bits))]
    };
    if let Some([ip, shift]) = operands_of(bits, BitwiseShiftRight).filter(|[ip, shift]| is_apart(ip, [shift, base])) {
        let first = binary(base, BitwiseShiftLeft, shift);
        let fits = binary(&binary(&first, BitwiseShiftRight, shift), Eq, base);
        let range = between(ip, &first, binary(&binary(&one, BitwiseShiftLeft, shift), Minus, &one));
        return Some(BitRange { range: conjunction([fits].into_iter().chain(range)), exceptions: None });
    }
    let (ip, mask, base) = either_order(bits, BitwiseAnd).find_map(|(masked, mask)| {
        let differences = either_order(masked, BitwiseXor).filter(|_| is_zero);
        let differences = differences.map(|(ip, base)| (ip, binary(base, BitwiseAnd, mask)));
        let (ip, base) =
            differences.chain([(masked, Arc::clone(base))]).find(|(ip, base)| is_apart(ip, [mask, base]))?;
        Some((ip, mask, base))
    })?;
    // With the mask's trailing zeros set, it is the greatest address, as an unsigned number.
    let greatest = binary(mask, BitwiseOr, &binary(mask, Minus, &one));
    let has_no_gap = binary(&binary(&greatest, BitwiseAnd, &binary(&greatest, Plus, &one)), Eq, &zero);
    let is_prefix = binary(&has_no_gap, And, &binary(mask, NotEq, &zero));
    let fits = binary(&binary(&base, BitwiseAnd, mask), Eq, &base);
    let range = between(ip, &base, binary(&greatest, BitwiseXor, mask));
    let is_too_long = binary(&binary(ip, BitwiseXor, &sign), Gt, &binary(&greatest, BitwiseXor, &sign));
    let exceptions = binary(&is_too_long, Or, &(Arc::new(NotExpr::new(Arc::clone(&is_prefix))) as _));
    Some(BitRange { range: conjunction([is_prefix, fits].into_iter().chain(range)), exceptions: Some(exceptions) })
}

/// The operands of a commutative `operator`, in both orders.
fn either_order(
    expression: &PhysicalExprRef,
    operator: Operator,
) -> impl Iterator<Item = (&PhysicalExprRef, &PhysicalExprRef)> {
    operands_of(expression, operator).into_iter().flat_map(|[a, b]| [(a, b), (b, a)])
}
