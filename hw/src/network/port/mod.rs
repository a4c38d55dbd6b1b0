//! Between packets and frames.
//!
//! ```text
//! senders ► tx_mux ► egress ► MAC ► ingress ► header_parser ► recipients
//!             └───────────────────────────────▲
//! ```

mod egress;
mod envelope;
mod header_parser;
mod ingress;
mod rx_buffer;
mod tx_mux;

pub use egress::Egress;
pub use header_parser::HeaderParser;
pub use ingress::{FrameStatus, Ingress};
pub use tx_mux::TxMux;
