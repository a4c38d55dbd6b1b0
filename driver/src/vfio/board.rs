//! Finding boards in sysfs, and moving them to and from vfio-pci.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use moneta_abi::pci;

use super::{Address, VfioError};

const BUS: &str = "/sys/bus/pci";
const DRIVER: &str = "vfio-pci";
/// These leave a device's DMA to whoever owns its group.
const HARMLESS_DRIVERS: [&str; 3] = [DRIVER, "pci-stub", "pcieport"];

pub(super) fn devices() -> PathBuf {
    Path::new(BUS).join("devices")
}

impl Address {
    pub(super) fn path(self) -> PathBuf {
        devices().join(self.to_string())
    }

    /// The name of what one of the device's links leads to.
    fn link(self, name: &str) -> Option<String> {
        Some(fs::read_link(self.path().join(name)).ok()?.file_name()?.to_string_lossy().into())
    }

    pub(super) fn failed(self, what: &'static str) -> impl Fn(io::Error) -> VfioError {
        move |error| VfioError::System { what, address: self, error }
    }
}

fn addresses_in(folder: &Path) -> Vec<Address> {
    let names = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.file_name());
    let mut addresses: Vec<Address> =
        names.filter_map(|name| name.to_str()?.parse().ok()).collect();
    addresses.sort();
    addresses
}

/// A PCI device with Moneta's IDs.
#[derive(Clone, Copy, Debug)]
pub struct Board(Address);

impl Board {
    pub fn all() -> Vec<Self> {
        addresses_in(&devices()).into_iter().flat_map(Self::at).collect()
    }

    pub fn at(address: Address) -> Result<Self, VfioError> {
        let id = |name| {
            let text = fs::read_to_string(address.path().join(name)).ok()?;
            u16::from_str_radix(text.trim().strip_prefix("0x")?, 16).ok()
        };
        match id("vendor").zip(id("device")).ok_or(VfioError::Missing(address))? {
            (pci::VENDOR, pci::DEVICE) => Ok(Self(address)),
            (vendor, device) => Err(VfioError::Foreign { address, vendor, device }),
        }
    }

    pub fn address(self) -> Address {
        self.0
    }

    pub fn driver(self) -> Option<String> {
        self.0.link("driver")
    }

    pub fn group(self) -> Result<String, VfioError> {
        self.0.link("iommu_group").ok_or(VfioError::NoIommu(self.0))
    }

    fn group_file(self) -> Result<PathBuf, VfioError> {
        Ok(Path::new("/dev/vfio").join(self.group()?))
    }

    /// Fails with whatever would keep this user from serving the board now.
    pub fn check_ready(self) -> Result<(), VfioError> {
        self.check_group()?;
        if self.driver().as_deref() != Some(DRIVER) {
            return Err(VfioError::NotBound(self.0));
        }
        self.check_unused()
    }

    fn check_group(self) -> Result<(), VfioError> {
        self.group()?;
        let others = addresses_in(&self.0.path().join("iommu_group/devices"))
            .into_iter()
            .filter(|&it| it != self.0);
        let in_the_way = others.filter_map(|other| {
            let driver =
                other.link("driver").filter(|driver| !HARMLESS_DRIVERS.contains(&&**driver))?;
            Some(format!("{other} ({driver})"))
        });
        let others = in_the_way.collect::<Vec<_>>().join(", ");
        if others.is_empty() {
            Ok(())
        } else {
            Err(VfioError::NotViable { address: self.0, others })
        }
    }

    /// A group can be open only once.
    fn check_unused(self) -> Result<(), VfioError> {
        File::options().read(true).write(true).open(self.group_file()?).map(drop).map_err(|error| {
            match error.kind() {
                io::ErrorKind::ResourceBusy => VfioError::Busy(self.0),
                io::ErrorKind::PermissionDenied => VfioError::Denied(self.0),
                _ => self.0.failed("open the IOMMU group of")(error),
            }
        })
    }

    /// Gives the board to vfio-pci, and its group to `user`.
    pub fn bind(self, user: Option<u32>) -> Result<(), VfioError> {
        self.check_group()?;
        self.keep_powered()?;
        if self.driver().as_deref() != Some(DRIVER) {
            let is_loaded = || Path::new(BUS).join("drivers").join(DRIVER).exists();
            if !is_loaded() {
                Command::new("modprobe").arg(DRIVER).stderr(Stdio::null()).status().ok();
            }
            is_loaded().then_some(()).ok_or(VfioError::NoDriver)?;
            self.move_to(DRIVER)?;
        }
        if self.driver().as_deref() != Some(DRIVER) {
            return Err(self.0.failed("bind")(io::Error::other("vfio-pci refused it; see dmesg")));
        }
        std::os::unix::fs::chown(self.group_file()?, user, None).map_err(self.0.failed("hand over"))
    }

    /// vfio-pci lets an unused device sleep. In D3cold the slot has no power, and the DRAM forgets the array.
    pub(super) fn keep_powered(self) -> Result<(), VfioError> {
        let allowed = self.0.path().join("d3cold_allowed");
        // Without ACPI there is no such file.
        if fs::read_to_string(&allowed).is_ok_and(|text| text.trim() != "0") {
            fs::write(allowed, "0").map_err(self.0.failed("forbid D3cold for"))?;
        }
        Ok(())
    }

    /// Leaves the board to whatever driver the kernel would choose.
    pub fn unbind(self) -> Result<(), VfioError> {
        if self.driver().as_deref() != Some(DRIVER) {
            return Ok(());
        }
        // The kernel would wait for as long as the device stays open.
        self.check_unused()?;
        self.move_to("\n")
    }

    fn move_to(self, driver: &str) -> Result<(), VfioError> {
        let (name, failed) = (self.0.to_string(), self.0.failed("change the driver of"));
        fs::write(self.0.path().join("driver_override"), driver).map_err(&failed)?;
        if self.driver().is_some() {
            fs::write(self.0.path().join("driver/unbind"), &name).map_err(&failed)?;
        }
        fs::write(Path::new(BUS).join("drivers_probe"), name).map_err(failed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_lspci_prints_them_and_cannot_name_other_paths() {
        for text in ["0000:0a:1f.7", "0A:1F.7"] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), "0000:0a:1f.7");
        }
        for text in ["", "01:00", "01:20.0", "01:00.8", "100:00.0", "0:0:0:0.0", "../01:00.0"] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
