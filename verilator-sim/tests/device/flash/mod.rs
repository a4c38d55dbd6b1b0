//! The core with NAND controllers.

mod aging;
mod cuts;
mod ecc;
mod protection;
mod rig;
mod rules;
mod traffic;
