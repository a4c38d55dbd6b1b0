//! Structs and enums whose bits are fixed outside the gateware, by `abi` or by the PCIe
//! specification. A layout that disagrees with `abi` does not compile.

use rust_hdl_core::prelude::*;

/// A value that can be read from the low bits of a word.
pub trait Unpack: Synth {
    fn unpack(word: u128) -> Self;
}

impl Unpack for bool {
    fn unpack(word: u128) -> Self {
        word & 1 == 1
    }
}

impl<const N: usize> Unpack for Bits<N> {
    fn unpack(word: u128) -> Self {
        (0..N).fold(Self::default(), |bits, bit| bits.replace_bit(bit, word >> bit & 1 == 1))
    }
}

/// A struct, lowest field first, that a word converts to with `.into()`. `= FIELD` pins a field to
/// its definition in `abi`.
macro_rules! wire_struct {
    ($(#[$attribute:meta])* $name:ident {
        $($(#[$doc:meta])* $field:ident: $type:ty $(= $pinned:expr)?,)+
    }) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, LogicStruct)]
        pub struct $name {
            $($(#[$doc])* pub $field: $type,)+
        }

        impl<const N: usize> From<Bits<N>> for $name {
            fn from(bits: Bits<N>) -> Self {
                let word = bits.to_u128();
                let mut offset = 0;
                let mut next = |width| {
                    offset += width;
                    word >> (offset - width)
                };
                Self { $($field: $crate::wire::Unpack::unpack(next(<$type>::BITS)),)+ }
            }
        }

        const _: () = {
            let mut offset = 0;
            $(
                $(assert!($pinned.offset == offset && $pinned.width == <$type>::BITS);)?
                offset += <$type>::BITS;
            )+
            assert!(offset <= 128);
        };
    };
}
pub(crate) use wire_struct;

/// An enum, in the order of its codes. `= CODE` pins a variant to its definition in `abi`.
macro_rules! wire_enum {
    ($(#[$attribute:meta])* $name:ident {
        $($(#[$doc:meta])* $variant:ident $(= $pinned:expr)?,)+
    }) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq, LogicState)]
        pub enum $name {
            $($(#[$doc])* $variant,)+
        }

        impl $crate::wire::Unpack for $name {
            fn unpack(word: u128) -> Self {
                let code = word as usize % (1 << Self::BITS);
                [$(Self::$variant),+].get(code).copied().unwrap_or_default()
            }
        }

        const _: () = {
            $($(assert!($name::$variant as u64 == $pinned as u64);)?)+
        };
    };
}
pub(crate) use wire_enum;
