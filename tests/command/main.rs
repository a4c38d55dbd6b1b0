//! The `moneta` command and the libraries, on real mounts. These need root, /dev/fuse and the
//! programs that `scripts/test` installs, and fail if one is missing.

mod asynchronous;
mod bystanders;
mod check;
mod client;
mod cluster;
mod databases;
mod descriptors;
mod errors;
mod ethernet;
mod export;
mod files;
mod hostile;
mod install;
mod kernel_requests;
mod kills;
mod libaio;
mod limits;
mod mappings;
mod model;
mod preload;
mod processes;
mod programs;
mod protection;
mod run;
mod seeing;
mod sequences;
mod shares;
mod startup;
mod support;
mod tools;
mod vfio;
