//! Synthetic loads that go straight to the device's channels, with no file system or library in the
//! way. The host costs no simulated time, so on `rtl` they measure the gateware and the link alone.
//! [`host`] measures the rest of the path, `apps` whole databases, and `experiments` draws charts.

#[doc(hidden)]
pub mod apps;
#[doc(hidden)]
pub mod cache;
mod cluster;
#[doc(hidden)]
pub mod experiments;
mod fidelity;
mod flash;
pub mod host;
mod plan;
mod report;
mod runner;
mod scratch;
mod spread;
mod table;
mod workload;

pub use fidelity::Fidelity;
pub use flash::{FlashLimits, FlashOptions, FlashPlan, FlashReport, FtlReport, run_on_ftl};
pub use plan::Plan;
pub use report::{ClusterReport, JobReport, Report};
pub use spread::{Placement, Spread};
pub use table::Tables;
pub use workload::{Job, Pattern, Workload};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}")]
    Workload(String),
    #[error(transparent)]
    Device(#[from] moneta_driver::Error),
    #[error(transparent)]
    Block(#[from] moneta_block::Error),
    #[error(transparent)]
    Cluster(#[from] moneta_cluster::ClusterError),
    #[error(transparent)]
    Flash(#[from] moneta_flash::Error),
    #[error(transparent)]
    Cache(#[from] moneta_cache::Error),
    #[error(transparent)]
    Ftl(#[from] moneta_traces::Error),
    #[error(transparent)]
    Image(#[from] moneta_image::ImageError),
    #[error("the device ended a request at {address:#x} with {status:?}. {}", status.meaning())]
    Failed { address: u64, status: moneta_abi::Status },
    #[error("the data read at {0:#x} is not what was written there")]
    WrongData(u64),
    #[error("{0}")]
    Host(String),
    #[error(
        "the scratch folder in /dev/shm cannot be used: {0}. It needs 500 MB of room, or 2 GB for `apps`"
    )]
    Scratch(#[from] std::io::Error),
    #[error("a measurement's results cannot be read: {0}")]
    Results(#[from] serde_json::Error),
}
