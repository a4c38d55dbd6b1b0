//! The monitor shares open-channel flash among named tenants. `docs/tenants.md` explains its design.

mod dealing;
mod ledger;
mod levelling;
mod moving;
mod sharing;
mod table;

pub(crate) use dealing::ALL;
pub(crate) use ledger::is_worn_out;
pub(crate) use sharing::{Caller, Wish};
pub use sharing::{Monitor, TenantInfo};
pub(crate) use table::TENANT_OWNERS;
