//! What every stage needs.

pub use moneta_abi::widths::*;

pub use crate::config::Config;
pub use crate::hdl::*;
pub use crate::messages::*;
pub use crate::parts::*;
