//! An NBD client that speaks the protocol by number, and so can break its rules.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use crate::support::Place;

pub const READ: (u16, u16) = (0, 0);
pub const WRITE: (u16, u16) = (0, 1);
pub const WRITE_FUA: (u16, u16) = (1, 1);
pub const FLUSH: (u16, u16) = (0, 3);
pub const TRIM: (u16, u16) = (0, 4);
pub const ZERO: (u16, u16) = (2, 6);
pub const DISCONNECT: (u16, u16) = (0, 2);

/// Its cookie is its offset.
pub fn request((flags, command): (u16, u16), offset: u64, length: u32, data: &[u8]) -> Vec<u8> {
    let start = [0x2560_9513, u32::from(flags) << 16 | u32::from(command)].map(u32::to_be_bytes);
    let offset = offset.to_be_bytes();
    [&start.concat()[..], &offset, &offset, &length.to_be_bytes(), data].concat()
}

pub struct Rude(pub UnixStream);

impl Rude {
    pub fn greeted(place: &Place) -> Self {
        let mut client = Self(UnixStream::connect(place.path("nbd")).unwrap());
        client.0.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        assert_eq!(client.take(18), b"NBDMAGICIHAVEOPT\0\x03");
        client.0.write_all(&[0, 0, 0, 3]).unwrap();
        client
    }

    pub fn ready(place: &Place) -> Self {
        let mut client = Self::greeted(place);
        client.0.write_all(b"IHAVEOPT\0\0\0\x01\0\0\0\0").unwrap();
        client.take(10);
        client
    }

    pub fn take(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).map(|()| bytes).unwrap()
    }

    pub fn number(&mut self) -> u32 {
        u32::from_be_bytes(self.take(4).try_into().unwrap())
    }

    /// The reply's type.
    pub fn option(&mut self, option: u32, length: u32, data: &[u8]) -> u32 {
        self.0
            .write_all(
                &[b"IHAVEOPT", &option.to_be_bytes()[..], &length.to_be_bytes(), data].concat(),
            )
            .unwrap();
        self.take(12);
        let (kind, length) = (self.number(), self.number());
        self.take(length as usize);
        kind
    }

    pub fn send(&mut self, kind: (u16, u16), offset: u64, length: u32, data: &[u8]) {
        self.0.write_all(&request(kind, offset, length, data)).unwrap();
    }

    /// The reply's error, and its cookie, which is the request's offset.
    pub fn reply(&mut self) -> (u32, u64) {
        assert_eq!(self.number(), 0x6744_6698);
        (self.number(), u64::from_be_bytes(self.take(8).try_into().unwrap()))
    }

    pub fn ask(&mut self, kind: (u16, u16), offset: u64, length: u32, data: &[u8]) -> u32 {
        self.send(kind, offset, length, data);
        self.reply().0
    }

    pub fn read(&mut self, offset: u64, length: u32) -> Vec<u8> {
        assert_eq!(self.ask(READ, offset, length, b""), 0);
        self.take(length as usize)
    }

    pub fn is_dropped(&mut self) -> bool {
        match self.0.read_to_end(&mut Vec::new()) {
            Err(error) => error.kind() == std::io::ErrorKind::ConnectionReset,
            Ok(_) => true,
        }
    }
}
