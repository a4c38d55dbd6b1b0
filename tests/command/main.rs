//! The `moneta` command and the libraries, on real mounts. These need /dev/fuse, sqlite3, fio and
//! strace, and fail if one is missing. `scripts/test` installs them.

mod client;
mod errors;
mod files;
mod model;
mod preload;
mod programs;
mod run;
mod support;
mod tools;
