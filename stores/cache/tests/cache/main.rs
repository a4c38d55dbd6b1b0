//! The cache and its protocols, on flash in the test's own process.

mod cleaning;
mod contents;
mod fuzz;
mod protocol;
mod rig;
