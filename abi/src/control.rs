//! Messages between a client and the daemon.
//!
//! A [`Call`] is an ioctl on a file or directory of the mount, so the kernel tells the daemon which
//! open it came through. Only what an ioctl cannot carry goes over the daemon's socket.

use crate::memory::{LeaseSlot, Token};

/// Every message is this many 64-bit words, in the host's byte order. The first is [`MAGIC`].
const WORDS: usize = 8;
pub const MESSAGE_BYTES: usize = 8 * WORDS;
pub type Message = [u8; MESSAGE_BYTES];

/// "MONETA" and the version of these messages and of [`crate::memory`].
const MAGIC: u64 = crate::registers::MAGIC << 16 | 1;

/// `_IOWR('M', 0xd1, Message)`.
pub const IOCTL: u32 = 3 << 30 | (MESSAGE_BYTES as u32) << 16 | (b'M' as u32) << 8 | 0xd1;

/// The name of a daemon's socket in the abstract namespace.
pub fn socket_name(daemon: u64) -> [u8; 23] {
    let mut name = *b"moneta-0000000000000000";
    for (place, digit) in name.iter_mut().rev().take(16).enumerate() {
        *digit = b"0123456789abcdef"[(daemon >> (4 * place) & 15) as usize];
    }
    name
}

/// A value that travels as some words.
trait Words: Sized {
    fn put(self, words: &mut impl FnMut(u64));
    fn take(words: &mut impl Iterator<Item = u64>) -> Option<Self>;
}

/// A value that travels as one.
trait Word: Sized {
    fn pack(self) -> u64;
    fn unpack(word: u64) -> Option<Self>;
}

impl<T: Word> Words for T {
    fn put(self, words: &mut impl FnMut(u64)) {
        words(self.pack());
    }

    fn take(words: &mut impl Iterator<Item = u64>) -> Option<Self> {
        Self::unpack(words.next()?)
    }
}

/// What a tenant of flash is called: 1 to 32 ASCII letters, digits, dots, dashes and underscores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TenantName([u8; 32]);

impl TenantName {
    pub fn new(name: &str) -> Option<Self> {
        let mut bytes = [0; _];
        bytes.get_mut(..name.len())?.copy_from_slice(name.as_bytes());
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        (!name.is_empty() && name.bytes().all(is_allowed)).then_some(Self(bytes))
    }

    pub fn as_str(&self) -> &str {
        core::str::from_utf8(&self.0).unwrap_or_default().trim_end_matches('\0')
    }
}

impl Words for TenantName {
    fn put(self, words: &mut impl FnMut(u64)) {
        self.0.as_chunks().0.iter().for_each(|word| words(u64::from_ne_bytes(*word)));
    }

    fn take(words: &mut impl Iterator<Item = u64>) -> Option<Self> {
        let mut unchecked = Self([0; _]);
        for word in unchecked.0.as_chunks_mut().0 {
            *word = words.next()?.to_ne_bytes();
        }
        Self::new(unchecked.as_str())
    }
}

impl Word for u64 {
    fn pack(self) -> u64 {
        self
    }

    fn unpack(word: u64) -> Option<Self> {
        Some(word)
    }
}

impl Word for bool {
    fn pack(self) -> u64 {
        self.into()
    }

    fn unpack(word: u64) -> Option<Self> {
        (word <= 1).then_some(word == 1)
    }
}

impl Word for LeaseSlot {
    fn pack(self) -> u64 {
        self.index() as u64
    }

    fn unpack(word: u64) -> Option<Self> {
        Self::new(word.try_into().ok()?)
    }
}

impl Word for Token {
    fn pack(self) -> u64 {
        self as u64
    }

    fn unpack(word: u64) -> Option<Self> {
        Self::ALL.into_iter().find(|&token| token as u64 == word)
    }
}

macro_rules! messages {
    ($(#[$attribute:meta])* $name:ident {
        $($(#[$doc:meta])* $code:literal => $variant:ident $({ $($field:ident: $type:ty),+ })?,)+
    }) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$doc])* $variant $({ $($field: $type),+ })?,)+
        }

        impl $name {
            pub fn encode(self) -> Message {
                let mut message = [0; MESSAGE_BYTES];
                let mut places = message.as_chunks_mut().0.iter_mut();
                let mut put = |word: u64| {
                    places.next().into_iter().for_each(|place| *place = word.to_ne_bytes());
                };
                put(MAGIC);
                match self {
                    $(Self::$variant $({ $($field),+ })? => {
                        put($code);
                        $($($field.put(&mut put);)+)?
                    })+
                }
                message
            }

            /// `None` for anything but a well-formed message of this version.
            pub fn decode(bytes: &[u8]) -> Option<Self> {
                let message: &Message = bytes.try_into().ok()?;
                let mut words = message.as_chunks().0.iter().map(|word| u64::from_ne_bytes(*word));
                match (words.next()?, words.next()?) {
                    $((MAGIC, $code) => {
                        Some(Self::$variant $({ $($field: Words::take(&mut words)?),+ })?)
                    })+
                    _ => None,
                }
            }
        }
    };
}

messages! {
    /// What a client asks through an open file. `key` is the secret that names its channel.
    Call {
        /// Asks who serves the file. Answered by `Daemon`.
        1 => Hello,
        /// Wakes the doorbell relay. Answered by `Done`.
        2 => Wake,
        /// Puts this open on the direct path. Answered by `Leased`.
        3 => Lease { key: u64 },
        /// Asks for a grant of the extent at `offset`, allocated if `write`. Answered by `Granted`,
        /// or for a hole by `Done`, or by `Hole` if the lease came with `Opened`.
        4 => Grant { key: u64, lease: u64, offset: u64, length: u64, write: bool },
        /// Brings the size in the file's lease slots up to date. Answered by `Done`.
        5 => RefreshSize,
        /// Says that the file is about to be mapped, which ends direct access. Answered by `Done`.
        6 => WillMap,
        /// Says that this open's flags have changed, as by `O_APPEND`, which ends every lease on it. Answered by `Done`.
        7 => WillAppend,
        /// As `Lease`, but answered by `Withheld` while the page cache may hold part of the file.
        8 => LeaseOrWait { key: u64 },
        /// From a writer: the page cache was empty after this many fills. Answered by `Done`.
        9 => Uncached { fills: u64 },
        /// Has no effect, since the kernel learns of all growth. Answered by `Done`.
        10 => NeedsSize,
        /// Asks for a token. Answered by `Done`. `EBUSY` leaves such calls to the kernel while the lease
        /// lasts, and `EAGAIN` means that another process is still using its own token.
        11 => TakeToken { key: u64, lease: u64, token: Token },
        /// Does for every file what `fsync` does. Answered by `Done`.
        12 => SyncAll,
    }
}

messages! {
    /// What a client asks on the socket. `ticket` shows that it can reach the mount.
    SocketRequest {
        /// Asks for a channel. Answered by `Attached`, with its memory as a descriptor, and for a
        /// trusted client the device's too. `preload` also frees the channel that the process's preload library had before an `exec`.
        16 => Attach { ticket: u64, preload: bool },
        /// Asks for the statistics. Answered in JSON.
        17 => Stats { ticket: u64 },
        /// Starts counting the I/O of the caller's descendants. Answered by `Done`. A later `Stats`
        /// on the same connection covers only them.
        18 => Watch { ticket: u64 },
        /// As `Attach`, for a channel with `EXTENDED_BYTES` of memory.
        19 => AttachExtended { ticket: u64, preload: bool },
    }
}

messages! {
    /// The daemon's answers. A `Call` that fails gets an `errno` instead.
    Answer {
        32 => Done,
        33 => Daemon { daemon: u64, ticket: u64 },
        34 => Attached { key: u64 },
        35 => NoChannel,
        36 => Leased { slot: LeaseSlot, lease: u64 },
        /// File bytes `offset..offset + length` lie at `address` in the array.
        37 => Granted { offset: u64, length: u64, address: u64 },
        /// A lease with no rights, which ends when the file is back on the direct path.
        38 => Withheld { slot: LeaseSlot, lease: u64 },
        /// The answer to `LeaseOrWait` on an extended channel, whose files grow by [`crate::memory::growth`].
        /// `open` is the same for duplicates of a descriptor.
        39 => Opened { slot: LeaseSlot, lease: u64, is_withheld: bool, open: u64 },
        /// File bytes `offset..offset + length` are zeros for as long as the file has this many `blocks`.
        40 => Hole { offset: u64, length: u64, blocks: u64 },
    }
}

messages! {
    /// What a privileged program asks on a raw cluster's socket. It is first sent `Attached`.
    RawRequest {
        /// Wakes the doorbell relay. Answered by `Done`.
        48 => Wake,
        /// Asks for one of the ranges that make up the array. Answered by `Range`, or after the last by `Refused`.
        49 => Range { index: u64 },
        /// Asks for the blocks around some bytes of one range. Answered by `Done` or `Refused`.
        50 => Grant { address: u64, length: u64, write: bool },
        /// Asks for every completed write to be made stable. Answered by `Done` or `Refused`.
        51 => Flush,
    }
}

messages! {
    /// The answers to those.
    RawAnswer {
        /// Comes with the channel's memory as a descriptor.
        64 => Attached,
        65 => Done,
        66 => Refused,
        /// `is_home`: this node has its first copy. `is_local`: it has either.
        67 => Range { address: u64, length: u64, is_home: bool, is_local: bool },
    }
}

messages! {
    /// What a program asks on the socket of `moneta flash serve`.
    #[non_exhaustive]
    FlashRequest {
        /// Asks for a channel that works for an owner. Answered by `Attached` or `Refused`.
        80 => Attach { owner: u64 },
        /// Wakes the doorbell relay. Answered by `Done`.
        81 => Wake,
        /// Asks for rights on blocks `first..end`, and makes those that have no owner this one's. Answered by `Done`, `Owned` or `Refused`.
        82 => Claim { first: u64, end: u64, read: bool, program: bool, erase: bool },
        /// Erases the owner's blocks among `first..end`, and gives them up. Answered by `Done` or `Refused`.
        83 => Release { first: u64, end: u64 },
        /// Asks for every program and erase that has ended to be made stable. Answered by `Done` or `Refused`.
        84 => Flush,
        /// Answered by `Done`, with a file of JSON as a descriptor. It needs no channel.
        85 => Stats,
        /// Asks for a tenant's channel. A new tenant gets dies for `bytes`, on a set of channels; 0 leaves either to the
        /// server. Answered by `Attached` or `Declined`.
        86 => AttachTenant { name: TenantName, bytes: u64, channels: u64 },
        /// Grants the channel all its tenant's blocks. If the tenant's block `suspect` is bad, its first `pages` first move
        /// to a spare. Answered by `Done`, with a file that says where the blocks are, or by `Declined`.
        87 => Map { suspect: u64, pages: u64 },
        /// Answered by `Done`, with a file of JSON that lists the tenants, or by `Declined`. It needs no channel.
        88 => Tenants,
        /// Erases a tenant's dies, and frees them. Answered by `Done` or `Declined`. It needs no channel.
        89 => ReleaseTenant { name: TenantName },
    }
}

messages! {
    /// The answers to those.
    #[non_exhaustive]
    FlashAnswer {
        /// Comes with the channel's memory as a descriptor. `geometry` is the `NAND_GEOMETRY` register.
        96 => Attached { channels: u64, geometry: u64 },
        97 => Done,
        98 => Refused,
        /// Another owner has this block.
        99 => Owned { block: u64 },
        /// Comes with a file of text, which gives the cause and the remedy.
        100 => Declined,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_survive_the_trip() {
        let call = Call::Grant { key: 1, lease: 2, offset: 3, length: u64::MAX, write: true };
        assert_eq!(Call::decode(&call.encode()), Some(call));
        let name = TenantName::new("thirty-two.letters_and-digits-09").unwrap();
        let request = FlashRequest::AttachTenant { name, bytes: 1, channels: 2 };
        assert_eq!(FlashRequest::decode(&request.encode()), Some(request));
        assert_eq!(&socket_name(0xab), b"moneta-00000000000000ab");
    }

    #[test]
    fn spoilt_messages_are_refused() {
        let good = Answer::Leased { slot: LeaseSlot::new(7).unwrap(), lease: 9 }.encode();
        assert!(Answer::decode(&good).is_some());
        assert_eq!(Answer::decode(&good[1..]), None);
        assert_eq!(Call::decode(&good), None);
        for letter in [0, b' ', b'\n', 0xff] {
            let name = TenantName::new("abc").unwrap();
            let mut spoilt = FlashRequest::ReleaseTenant { name }.encode();
            spoilt[17] = letter;
            assert_eq!(FlashRequest::decode(&spoilt), None);
        }
        for magic_code_or_slot in 0..3 {
            let mut spoilt = good;
            spoilt[8 * magic_code_or_slot + 4] ^= 1;
            assert_eq!(Answer::decode(&spoilt), None);
        }
    }
}
