//! Finds the expressions whose Verilog means something other than their Rust.
//!
//! Rust wraps every intermediate result at its type's width. Verilog first widens all the operands
//! to the widest in the expression, and a literal has 32 bits. So a sum, a left shift or an
//! inversion can have extra high bits. They do no harm until something looks at them: a comparison,
//! a right shift, a reduction, an index or a cast. RustHDL also adds no parentheses, and the two
//! languages rank bitwise operators and comparisons differently.

use rust_hdl_core::ast::{
    VerilogExpression as Expression, VerilogOp as Op, VerilogOpUnary as Unary,
};
use rust_hdl_core::prelude::*;
use rust_hdl_core::verilog_visitor::walk_expression;

/// One line for each fault, with the block that has it.
pub fn faults(block: &dyn Block) -> Vec<String> {
    let mut lint = Lint::default();
    block.accept("top", &mut lint);
    lint.faults
}

#[derive(Default)]
struct Lint {
    path: Vec<String>,
    faults: Vec<String>,
}

impl Probe for Lint {
    fn visit_start_scope(&mut self, name: &str, block: &dyn Block) {
        self.path.push(name.to_owned());
        if let Verilog::Combinatorial(code) = block.hdl() {
            self.visit_block(&code);
        }
    }

    fn visit_end_scope(&mut self, _: &str, _: &dyn Block) {
        self.path.pop();
    }
}

impl VerilogVisitor for Lint {
    fn visit_expression(&mut self, expression: &Expression) {
        if let Some(fault) = fault(expression) {
            self.faults.push(format!("{}: {fault}: {expression:?}", self.path.join(".")));
        }
        walk_expression(self, expression);
    }
}

fn fault(expression: &Expression) -> Option<&'static str> {
    let is_comparison = |op: &Op| matches!(op, Op::Eq | Op::Ne | Op::Lt | Op::Le | Op::Gt | Op::Ge);
    let is_bitwise = |operand: &Expression| {
        matches!(operand, Expression::Binary(_, Op::BitAnd | Op::BitOr | Op::BitXor, _))
    };
    let when = |found: bool, fault| found.then_some(fault);
    match expression {
        Expression::Binary(left, op, right) if is_comparison(op) => when(
            is_bitwise(left) || is_bitwise(right),
            "a bitwise operand of a comparison has no parentheses",
        )
        .or(when(spills(left) || spills(right), "a comparison sees bits that Rust drops")),
        Expression::Binary(left, Op::Shr, right) => {
            when(spills(left) || spills(right), "a right shift sees bits that Rust drops")
        }
        Expression::Binary(_, Op::Shl, right) => {
            when(spills(right), "a shift's distance does not wrap")
        }
        Expression::Binary(_, Op::Add | Op::Sub, right) => when(
            matches!(**right, Expression::Unary(Unary::Not, _)),
            "an added inversion is widened first",
        ),
        Expression::Unary(Unary::Any | Unary::Xor, operand) => {
            when(spills(operand), "a reduction sees bits that Rust drops")
        }
        Expression::Unary(Unary::All, operand) => when(
            !matches!(**operand, Expression::Signal(_) | Expression::Slice(..)),
            "`all` needs a plain signal",
        ),
        Expression::Cast(operand, _) => when(spills(operand), "a cast keeps bits that Rust drops"),
        Expression::Slice(whole, _, place) | Expression::Index(whole, place) => {
            when(!matches!(**whole, Expression::Signal(_)), "only a plain signal can be sliced")
                .or(when(spills(place), "an index does not wrap"))
        }
        Expression::IndexReplace(..) => Some("`replace_bit` builds its mask from a 32-bit literal"),
        _ => None,
    }
}

/// Whether Verilog can give the expression bits above its width in Rust.
fn spills(expression: &Expression) -> bool {
    match expression {
        Expression::Paren(inner) => spills(inner),
        Expression::Binary(_, Op::Add | Op::Sub | Op::Mul | Op::Shl, _) => true,
        Expression::Unary(Unary::Not | Unary::Neg, _) => true,
        Expression::Binary(left, Op::BitAnd, right) => spills(left) && spills(right),
        Expression::Binary(left, Op::BitOr | Op::BitXor, right) => spills(left) || spills(right),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use crate::prelude::*;

    #[derive(Default, LogicBlock)]
    struct Sample {
        a: Signal<In, Bits<8>>,
        b: Signal<In, Bits<8>>,
        flag: Signal<Out, bool>,
        wide: Signal<Out, Bits<128>>,
    }

    impl Logic for Sample {
        #[hdl_gen]
        fn update(&mut self) {
            self.flag.next = self.a.val() & self.b.val() == self.b.val();
            self.flag.next = (self.a.val() + 1) == 0;
            self.flag.next = !self.a.val() == 0;
            self.wide.next = bit_cast::<128, 8>(self.a.val() + self.b.val());
            self.flag.next = ((self.a.val() + 1) >> 1) == 0;
            self.flag.next = (self.a.val() ^ self.b.val()).get_bit(3);
            // These two are safe.
            self.flag.next = ((self.a.val() + 1) & self.b.val()) == 0;
            self.wide.next = bit_cast::<128, 8>(self.a.val()) + 1;
        }
    }

    #[test]
    fn each_miscompiled_shape_is_found_and_stops_the_verilog() {
        let faults = super::faults(&Sample::default());
        let expected = ["parentheses", "comparison", "comparison", "cast", "right shift", "sliced"];
        assert_eq!(faults.len(), expected.len(), "{faults:#?}");
        assert!(
            faults.iter().zip(expected).all(|(fault, word)| fault.contains(word)),
            "{faults:#?}"
        );
        let refused = crate::emit::design("sample", Sample::default());
        assert!(matches!(refused, Err(crate::ElaborationError::Miscompile(_))));
    }
}
