//! Becoming a tenant.

use std::path::Path;
use std::sync::Arc;

use moneta_abi::control::TenantName;
use parking_lot::Mutex;

use super::link::{Local, Remote};
use super::raw::Raw;
use crate::monitor::{ALL, Monitor, Wish};
use crate::{Error, Result};

/// A monitor whose tenants are in this process.
#[derive(Clone)]
pub struct SharedMonitor(Arc<Mutex<Monitor>>);

impl From<Monitor> for SharedMonitor {
    fn from(monitor: Monitor) -> Self {
        Self(Arc::new(Mutex::new(monitor)))
    }
}

impl SharedMonitor {
    pub fn lock(&self) -> impl std::ops::DerefMut<Target = Monitor> + '_ {
        self.0.lock()
    }
}

/// A tenant's name, and what it gets if it is new. One that exists keeps what it has.
#[derive(Clone, Copy, Debug)]
pub struct TenantOptions {
    name: TenantName,
    bytes: Option<u64>,
    spare: f64,
    channels: u64,
}

impl TenantOptions {
    /// Without a size it gets a quarter of the dies, or all that are free on the channels that it names.
    pub fn new(name: &str) -> Result<Self> {
        Ok(Self { name: parse_name(name)?, bytes: None, spare: 0.0, channels: 0 })
    }

    /// At least this much. A tenant gets whole dies.
    pub fn bytes(self, bytes: u64) -> Self {
        Self { bytes: Some(bytes.max(1)), ..self }
    }

    /// And this share more.
    pub fn spare(self, spare: f64) -> Self {
        Self { spare, ..self }
    }

    pub fn all_free_dies(self) -> Self {
        Self { bytes: Some(ALL), ..self }
    }

    /// Keeps its dies on these of the flash's channels, now and when wear is levelled.
    pub fn channels(self, channels: impl IntoIterator<Item = u32>) -> Self {
        Self { channels: channels.into_iter().fold(0, |set, it| set | 1 << it.min(63)), ..self }
    }

    fn wish(self) -> Wish {
        let bytes = match self.bytes {
            None if self.channels == 0 => 0,
            None | Some(ALL) => ALL,
            Some(bytes) => ((bytes as f64 * (1.0 + self.spare.max(0.0))) as u64).min(ALL - 1),
        };
        Wish { name: self.name, bytes, channels: self.channels }
    }

    /// Takes the tenant's channel from `moneta flash serve`. One program at a time can have it.
    pub fn attach(self, socket: impl AsRef<Path>) -> Result<Raw> {
        Raw::new(Box::new(Remote::attach(socket.as_ref(), self.wish())?))
    }

    /// The same in a process that runs the device itself.
    pub fn attach_to(self, monitor: &SharedMonitor) -> Result<Raw> {
        Raw::new(Box::new(Local::attach(&monitor.0, self.wish())?))
    }
}

pub fn parse_name(name: &str) -> Result<TenantName> {
    TenantName::new(name).ok_or_else(|| {
        Error::Refused(format!(
            "{name:?} cannot name a tenant. Use 1 to 32 ASCII letters, digits, dots, dashes and underscores"
        ))
    })
}
