//! The monitor and the flash library, with tenants in the test's own process.

mod cuts;
mod dealing;
mod isolation;
mod levels;
mod rig;
mod wear;
