use std::io;

use super::Address;

/// Each says what to do about it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum VfioError {
    #[error(
        "there is no PCI device {0}. `moneta devices` lists the boards; one that was programmed after boot needs a reboot or a PCI rescan"
    )]
    Missing(Address),
    #[error(
        "{address} is another kind of device ({vendor:04x}:{device:04x}), and has been left alone. `moneta devices` lists the boards"
    )]
    Foreign { address: Address, vendor: u16, device: u16 },
    #[error(
        "{0} is behind no IOMMU. Turn VT-d or AMD-Vi on in the firmware, and boot with intel_iommu=on"
    )]
    NoIommu(Address),
    #[error("the vfio-pci driver is not loaded. As root, run: modprobe vfio-pci")]
    NoDriver,
    #[error("{0} is not bound to vfio-pci. As root, run: moneta bind {0}")]
    NotBound(Address),
    #[error(
        "the IOMMU group of {address} is not viable, because of {others}. Unbind those from their drivers, or move the board to another slot"
    )]
    NotViable { address: Address, others: String },
    #[error(
        "the IOMMU group of {0} is busy. Stop the moneta or the virtual machine that has it, and any client with mapped doorbells"
    )]
    Busy(Address),
    #[error(
        "this user may not open the IOMMU group of {0}. As root, run: moneta bind {0} --user UID"
    )]
    Denied(Address),
    #[error(
        "cannot lock a channel's memory, because the memlock limit is {kib} KiB and each channel takes {each} KiB. Raise it with `ulimit -l`, in /etc/security/limits.conf, or with LimitMEMLOCK"
    )]
    Memlock { kib: u64, each: usize },
    #[error(
        "{0} reads as all ones: it has lost its link, its power or its bitstream. Program it again, and reboot or rescan the PCI bus"
    )]
    NotAnswering(Address),
    #[error("cannot {what} {address}: {error}{}", if error.kind() == io::ErrorKind::PermissionDenied { ". Run this as root" } else { "" })]
    System { what: &'static str, address: Address, error: io::Error },
}
