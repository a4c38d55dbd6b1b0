//! A listening socket, which is private to its user if it is a Unix one.

use std::net::{Shutdown, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, fs, io, thread};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use socket2::{SockAddr, Socket, Type};

use crate::{Error, Result};

const BACKLOG: i32 = 16;
/// All but the slash and the characters that RFC 3986 leaves unreserved.
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Where clients connect.
#[derive(Clone, Debug)]
pub enum Endpoint {
    Unix(PathBuf),
    Tcp(SocketAddr),
}

/// As an NBD URI.
impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(
                f,
                "nbd+unix:///?socket={}",
                percent_encode(path.as_os_str().as_bytes(), ESCAPED)
            ),
            Self::Tcp(address) => write!(f, "nbd://{address}"),
        }
    }
}

/// Dropping it ends any wait in [`next_client`], and removes a Unix socket's file.
pub struct Bound {
    pub socket: Arc<Socket>,
    /// With the port that the system chose, if it was 0.
    pub endpoint: Endpoint,
}

impl Bound {
    pub fn new(endpoint: &Endpoint, kind: Type) -> Result<Self> {
        let name = || match endpoint {
            Endpoint::Unix(path) if kind == Type::SEQPACKET => path.display().to_string(),
            _ => endpoint.to_string(),
        };
        let (socket, endpoint) =
            listen(endpoint, kind).map_err(|error| Error::Listen { endpoint: name(), error })?;
        Ok(Self { socket: Arc::new(socket), endpoint })
    }
}

impl Drop for Bound {
    fn drop(&mut self) {
        self.socket.shutdown(Shutdown::Both).ok();
        if let Endpoint::Unix(path) = &self.endpoint {
            fs::remove_file(path).ok();
        }
    }
}

fn listen(endpoint: &Endpoint, kind: Type) -> io::Result<(Socket, Endpoint)> {
    let address = match endpoint {
        Endpoint::Unix(path) => SockAddr::unix(path)?,
        Endpoint::Tcp(address) => (*address).into(),
    };
    let socket = Socket::new(address.domain(), kind, None)?;
    if let Endpoint::Unix(path) = endpoint {
        let is_socket = fs::symlink_metadata(path).is_ok_and(|about| about.file_type().is_socket());
        // One that a killed export left behind.
        if is_socket
            && Socket::new(address.domain(), kind, None)?
                .connect(&address)
                .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
        {
            fs::remove_file(path)?;
        }
        socket.bind(&address)?;
        // Nobody can connect before `listen`.
        fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
    } else {
        socket.set_reuse_address(true)?;
        socket.set_tcp_nodelay(true)?;
        socket.bind(&address)?;
    }
    socket.listen(BACKLOG)?;
    let bound = socket.local_addr()?.as_socket().map_or_else(|| endpoint.clone(), Endpoint::Tcp);
    Ok((socket, bound))
}

/// `None` once the socket has been shut down.
pub fn next_client(listening: &Socket) -> Option<Socket> {
    loop {
        match listening.accept() {
            Ok((socket, _)) => return Some(socket),
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => return None,
            // Out of descriptors, perhaps, so trying again at once would spin.
            Err(_) => thread::sleep(Duration::from_millis(10)),
        }
    }
}
