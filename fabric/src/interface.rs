//! A raw socket on one of this machine's Ethernet interfaces.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};

use crate::Frame;

/// Room for all that fifteen other nodes can have under way.
const RECEIVE_BYTES: usize = 4 << 20;
const MAX_FRAME: usize = 9216;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum InterfaceError {
    #[error("raw Ethernet needs CAP_NET_RAW. Run as root, or in a network namespace of your own")]
    Denied,
    #[error("there is no interface named {0:?}. `ip link` lists them")]
    Missing(String),
    #[error("{0} is down. Run: ip link set {0} up")]
    Down(String),
    #[error(
        "{name} has an MTU of {mtu}, and the frames need {needed}. Run `ip link set {name} mtu 9000`, or put mtu = 1500 in the cluster's file"
    )]
    Mtu { name: String, mtu: u64, needed: u64 },
    #[error("cannot use {name}: {error}")]
    Other { name: String, error: io::Error },
}

pub struct Interface(OwnedFd);

fn checked(result: libc::c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

impl Interface {
    /// Receives every frame on the interface: telling which are its own is the node's job.
    /// `needed` is the least MTU that will do.
    pub fn open(name: &str, needed: u64) -> Result<Self, InterfaceError> {
        let other = |error: io::Error| InterfaceError::Other { name: name.into(), error };
        // With no protocol it hears nothing, from any interface, until it is bound.
        let socket = match net::socket_with(
            AddressFamily::PACKET,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            None,
        ) {
            Err(Errno::PERM) => return Err(InterfaceError::Denied),
            socket => Self(socket.map_err(|error| other(error.into()))?),
        };
        let index = net::netdevice::name_to_index(&socket.0, name)
            .map_err(|_| InterfaceError::Missing(name.into()))?;
        if socket.ask(name, libc::SIOCGIFFLAGS).map_err(other)? & libc::IFF_UP == 0 {
            return Err(InterfaceError::Down(name.into()));
        }
        let mtu = socket.ask(name, libc::SIOCGIFMTU).map_err(other)? as u64;
        if mtu < needed {
            return Err(InterfaceError::Mtu { name: name.into(), mtu, needed });
        }
        // Without the privilege for it, frames may be lost and sent again.
        sockopt::set_socket_recv_buffer_size_force(&socket.0, RECEIVE_BYTES)
            .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket.0, RECEIVE_BYTES))
            .ok();
        socket.bind(index as i32).map_err(other)?;
        Ok(socket)
    }

    fn ask(&self, name: &str, question: libc::c_ulong) -> io::Result<libc::c_int> {
        // SAFETY: all zeros is a valid `ifreq`. The kernel knows the name, so it fits with its nul.
        // Both questions answer in the first bytes of the union.
        unsafe {
            let mut request: libc::ifreq = std::mem::zeroed();
            request
                .ifr_name
                .iter_mut()
                .zip(name.bytes())
                .for_each(|(to, byte)| *to = byte as libc::c_char);
            checked(libc::ioctl(self.0.as_raw_fd(), question as _, &raw mut request))?;
            Ok(if question == libc::SIOCGIFFLAGS {
                request.ifr_ifru.ifru_flags.into()
            } else {
                request.ifr_ifru.ifru_mtu
            })
        }
    }

    fn bind(&self, index: i32) -> io::Result<()> {
        // SAFETY: all zeros is valid for both structs, and each call is given its argument's size.
        unsafe {
            let mut address: libc::sockaddr_ll = std::mem::zeroed();
            (address.sll_family, address.sll_ifindex) = (libc::AF_PACKET as u16, index);
            address.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
            checked(libc::bind(
                self.0.as_raw_fd(),
                (&raw const address).cast(),
                size_of_val(&address) as u32,
            ))?;
            // The node's address is not the interface's.
            let mut membership: libc::packet_mreq = std::mem::zeroed();
            (membership.mr_ifindex, membership.mr_type) = (index, libc::PACKET_MR_PROMISC as u16);
            checked(libc::setsockopt(
                self.0.as_raw_fd(),
                libc::SOL_PACKET,
                libc::PACKET_ADD_MEMBERSHIP,
                (&raw const membership).cast(),
                size_of_val(&membership) as u32,
            ))
        }
    }

    /// A frame that cannot be sent is lost, as on any wire.
    pub(crate) fn send(&self, frame: &Frame) {
        net::send(&self.0, &frame.bytes, SendFlags::DONTWAIT).ok();
    }

    pub(crate) fn receive(&self) -> Option<Frame> {
        let mut bytes = [0; MAX_FRAME];
        let (length, _) = net::recv(&self.0, &mut bytes, RecvFlags::DONTWAIT).ok()?;
        (length > 0).then(|| bytes[..length].to_vec().into())
    }

    pub(crate) fn wait(&self, at_most: Duration) {
        poll(&mut [PollFd::new(&self.0, PollFlags::IN)], at_most.try_into().ok().as_ref()).ok();
    }
}
