//! RustHDL, and our additions to it.

pub use rust_hdl_core::prelude::*;
pub use rust_hdl_widgets::dff::DFF;
pub use rust_hdl_widgets::dff_setup;

/// A value fixed at elaboration. Of Rust's constants, only those of `moneta_abi::widths` can appear in an `update`.
pub fn constant<const N: usize>(value: impl TryInto<u64>) -> Constant<Bits<N>> {
    Constant::new(bits(value.try_into().ok().expect("constants are not negative")))
}

/// `count` blocks or ports of one kind.
pub fn several<T: Default>(count: usize) -> Vec<T> {
    std::iter::repeat_with(T::default).take(count).collect()
}

/// Declares a block and its `new`. A field is its type's default unless `= VALUE` follows it.
macro_rules! declare_block {
    (@value) => { Default::default() };
    (@value $value:expr) => { $value };
    (
        $(#[$attribute:meta])*
        pub struct $name:ident $(<$generic:ident: Synth>)? ($($parameter:ident: $kind:ty),*) {
            $($(#[$doc:meta])* $visibility:vis $field:ident: $type:ty $(= $value:expr)?,)+
        }
    ) => {
        $(#[$attribute])*
        #[derive(LogicBlock)]
        pub struct $name $(<$generic: Synth>)? {
            $($(#[$doc])* $visibility $field: $type,)+
        }

        impl $(<$generic: Synth>)? $name $(<$generic>)? {
            pub fn new($($parameter: $kind),*) -> Self {
                Self { $($field: block!(@value $($value)?),)+ }
            }
        }
    };
}
pub(crate) use declare_block as block;
