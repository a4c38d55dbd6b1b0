//! The BCH code of `moneta_abi::nand::ecc`. Every sector passes the [`Divider`]. Only one that leaves a
//! remainder needs the [`Decoder`].

mod berlekamp_massey;
mod chien;
mod decoder;
mod divider;
mod field;

pub use chien::WordErrors;
pub use decoder::Decoder;
pub use divider::{Divider, SectorWord};
pub use field::Parity;
