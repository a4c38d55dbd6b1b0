//! The whole core, through the real driver.

mod audit;
mod completion;
mod faults;
mod flash;
mod gating;
mod media;
mod ordering;
mod protection;
mod rig;
mod traffic;
mod wear;
