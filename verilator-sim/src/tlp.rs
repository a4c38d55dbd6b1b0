//! Transaction-layer packets as the host sees them, after section 2.2 of the PCI Express Base
//! Specification. It shares no code with the gateware, so that each checks the other.

/// The device's bus, device and function, and the root complex's.
pub const DEVICE_ID: u16 = 0x0100;
pub const HOST_ID: u16 = 0x0000;

/// Fmt and Type, the top byte of a header (2.2.1).
const READ_32: u32 = 0x00;
const READ_64: u32 = 0x20;
const WRITE_32: u32 = 0x40;
const WRITE_64: u32 = 0x60;
const COMPLETION: u32 = 0x0a;
const COMPLETION_WITH_DATA: u32 = 0x4a;
const POISONED: u32 = 1 << 14;

/// A memory read or write (2.2.7).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TlpRequest {
    pub requester: u16,
    pub tag: u8,
    /// Of the first enabled byte.
    pub address: u64,
    /// From the first enabled byte to the last.
    pub length: usize,
    /// The enabled bytes of a write. `None` for a read.
    pub data: Option<Vec<u8>>,
}

/// A completion (2.2.9).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Completion {
    pub completer: u16,
    pub requester: u16,
    pub tag: u8,
    /// 0 is success, 1 an unsupported request, 4 a completer abort.
    pub status: u8,
    pub poisoned: bool,
    /// Bytes of the request still to come, these included.
    pub byte_count: usize,
    pub lower_address: u8,
    /// Whole DWs.
    pub data: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Tlp {
    Request(TlpRequest),
    Completion(Completion),
}

/// Why a packet is malformed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("its format and type are not a memory request's or a completion's")]
    Type,
    #[error("it sets a reserved bit, or one for a feature that is not enabled")]
    Reserved,
    #[error("its size disagrees with its header")]
    Size,
    #[error("it has a 64-bit address below 4 GiB")]
    AddressFormat,
    #[error("its byte enables are empty, have gaps, or do not suit its length")]
    ByteEnables,
    #[error("it crosses a 4 KiB boundary")]
    Boundary,
}

impl TlpRequest {
    /// The DWs that the range touches.
    pub fn dwords(&self) -> usize {
        (self.address as usize % 4 + self.length).div_ceil(4)
    }
}

impl Tlp {
    pub fn payload_bytes(&self) -> usize {
        match self {
            Self::Request(request) => request.data.as_ref().map_or(0, |_| 4 * request.dwords()),
            Self::Completion(completion) => completion.data.len(),
        }
    }

    pub fn encode(&self) -> Vec<u32> {
        let mut dwords = Vec::with_capacity(4 + self.payload_bytes() / 4);
        let mut payload = Vec::new();
        match self {
            Self::Request(request) => {
                let skipped = request.address as usize % 4;
                let (mut first, mut last) =
                    (0xf << skipped & 0xf, 0xf >> (3 - (skipped + request.length + 3) % 4));
                if request.dwords() == 1 {
                    (first, last) = (first & last, 0);
                }
                let high = (request.address >> 32) as u32;
                let kind = match (&request.data, high) {
                    (None, 0) => READ_32,
                    (None, _) => READ_64,
                    (Some(_), 0) => WRITE_32,
                    (Some(_), _) => WRITE_64,
                };
                dwords.push(kind << 24 | (request.dwords() as u32 % 1024));
                dwords.push(
                    u32::from(request.requester) << 16
                        | u32::from(request.tag) << 8
                        | last << 4
                        | first,
                );
                dwords.extend((high != 0).then_some(high));
                dwords.push(request.address as u32 & !3);
                if let Some(data) = &request.data {
                    payload.resize(4 * request.dwords(), 0);
                    payload[skipped..][..data.len()].copy_from_slice(data);
                }
            }
            Self::Completion(completion) => {
                let kind =
                    if completion.data.is_empty() { COMPLETION } else { COMPLETION_WITH_DATA };
                let poisoned = if completion.poisoned { POISONED } else { 0 };
                dwords.push(kind << 24 | poisoned | (completion.data.len() as u32 / 4));
                dwords.push(
                    u32::from(completion.completer) << 16
                        | u32::from(completion.status) << 13
                        | (completion.byte_count as u32 % 4096),
                );
                dwords.push(
                    u32::from(completion.requester) << 16
                        | u32::from(completion.tag) << 8
                        | u32::from(completion.lower_address),
                );
                payload.clone_from(&completion.data);
            }
        }
        dwords.extend(payload.as_chunks().0.iter().map(|bytes| u32::from_le_bytes(*bytes)));
        dwords
    }

    pub fn decode(dwords: &[u32]) -> Result<Self, Malformed> {
        let &[first, second, third, ..] = dwords else { return Err(Malformed::Size) };
        let kind = first >> 24;
        if ![READ_32, READ_64, WRITE_32, WRITE_64, COMPLETION, COMPLETION_WITH_DATA].contains(&kind)
        {
            return Err(Malformed::Type);
        }
        // The host uses only traffic class 0, with no attributes, hints or digests.
        if first & 0x00ff_fc00 != 0 {
            return Err(Malformed::Reserved);
        }
        let length = (first as usize + 1023) % 1024 + 1;
        let (is_long, has_data) = (kind & 0x20 != 0, kind & 0x40 != 0);
        let header = 3 + usize::from(is_long);
        if dwords.len() != header + if has_data { length } else { 0 } {
            return Err(Malformed::Size);
        }
        let mut payload: Vec<u8> =
            dwords[header..].iter().flat_map(|dword| dword.to_le_bytes()).collect();

        if kind & 0x1f == COMPLETION {
            if third & 0x80 != 0 || second & 0x1000 != 0 || (!has_data && length != 1024) {
                return Err(Malformed::Reserved);
            }
            return Ok(Self::Completion(Completion {
                completer: (second >> 16) as u16,
                requester: (third >> 16) as u16,
                tag: (third >> 8) as u8,
                status: (second >> 13 & 7) as u8,
                poisoned: false,
                byte_count: (second as usize + 4095) % 4096 + 1,
                lower_address: third as u8,
                data: payload,
            }));
        }

        if is_long && third == 0 {
            return Err(Malformed::AddressFormat);
        }
        let start =
            if is_long { u64::from(third) << 32 | u64::from(dwords[3]) } else { third.into() };
        if start % 4 != 0 {
            return Err(Malformed::Reserved);
        }
        if start as usize % 4096 + 4 * length > 4096 {
            return Err(Malformed::Boundary);
        }
        let enabled =
            enabled_bytes(second & 0xf, second >> 4 & 0xf, length).ok_or(Malformed::ByteEnables)?;
        if has_data {
            payload.truncate(enabled.end);
            payload.drain(..enabled.start);
        }
        Ok(Self::Request(TlpRequest {
            requester: (second >> 16) as u16,
            tag: (second >> 8) as u8,
            address: start + enabled.start as u64,
            length: enabled.len(),
            data: has_data.then_some(payload),
        }))
    }
}

/// The bytes that a request's enables select, if they are one run (2.2.5). The specification allows
/// gaps in short requests, but the device has no reason to send them.
fn enabled_bytes(first: u32, last: u32, dwords: usize) -> Option<std::ops::Range<usize>> {
    let start = first.trailing_zeros() as usize;
    let end_of = |enables: u32| 4 * (dwords - 1) + enables.ilog2() as usize + 1;
    if dwords == 1 {
        (first != 0 && last == 0 && ((first >> start) + 1).is_power_of_two())
            .then(|| start..end_of(first))
    } else {
        ([0xf, 0xe, 0xc, 0x8].contains(&first) && [0xf, 0x7, 0x3, 0x1].contains(&last))
            .then(|| start..end_of(last))
    }
}

/// The beats of a packet on the core's 128-bit streams.
pub fn beats(dwords: &[u32]) -> impl Iterator<Item = u128> {
    dwords
        .chunks(4)
        .map(|beat| beat.iter().rev().fold(0, |word, &dword| word << 32 | u128::from(dword)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Bytes 0x1_0000_0ff1 to 0x1_0000_0ff6, written by the device.
    const WRITE: [u32; 6] = [0x6000_0002, 0x0100_007e, 1, 0xff0, 0x0302_0100, 0x0006_0504];

    #[test]
    fn a_write_has_the_specified_bits() {
        let data = Some(vec![1, 2, 3, 4, 5, 6]);
        let write = Tlp::Request(TlpRequest {
            requester: DEVICE_ID,
            tag: 0,
            address: 0x1_0000_0ff1,
            length: 6,
            data,
        });
        assert_eq!(write.encode(), WRITE);
        assert_eq!(Tlp::decode(&WRITE), Ok(write));
    }

    #[test]
    fn each_spoilt_field_is_refused() {
        let cases = [
            (0, 0x6400_0002, Malformed::Type),
            (0, 0x6010_0002, Malformed::Reserved),
            (0, 0x6000_8002, Malformed::Reserved),
            (0, 0x6000_0003, Malformed::Size),
            (1, 0x0100_000e, Malformed::ByteEnables),
            (1, 0x0100_0070, Malformed::ByteEnables),
            (1, 0x0100_007d, Malformed::ByteEnables),
            (2, 0, Malformed::AddressFormat),
            (3, 0xff1, Malformed::Reserved),
            (3, 0xffc, Malformed::Boundary),
        ];
        for (dword, value, fault) in cases {
            let mut spoilt = WRITE;
            spoilt[dword] = value;
            assert_eq!(Tlp::decode(&spoilt), Err(fault), "DW {dword} = {value:#x}");
        }
        assert_eq!(Tlp::decode(&WRITE[..2]), Err(Malformed::Size));
    }
}
