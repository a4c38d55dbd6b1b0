//! The translation layers, against a plain array of sectors.

mod cleaning;
mod cuts;
mod damage;
mod merges;
mod rig;
mod traffic;
