//! NBD's fixed newstyle negotiation. There is one export, and its name is empty.

use std::io::{self, Read, Write};

use moneta_abi::BLOCK_BYTES;

use super::protocol::{ALLOCATION_CONTEXT, Features, MAX_PAYLOAD_BYTES, read_bytes, require};
use crate::raw::Disk;

const SERVER_MAGIC: &[u8; 8] = b"NBDMAGIC";
const OPTION_MAGIC: &[u8; 8] = b"IHAVEOPT";
const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;

// "Handshake flags", which the client's mirror.
const FIXED_NEWSTYLE: u32 = 1;
const NO_ZEROES: u32 = 2;

// "Transmission flags".
const HAS_FLAGS: u16 = 1;
const READ_ONLY: u16 = 1 << 1;
const SEND_FLUSH: u16 = 1 << 2;
const SEND_FUA: u16 = 1 << 3;
const SEND_TRIM: u16 = 1 << 5;
const SEND_WRITE_ZEROES: u16 = 1 << 6;
const SEND_DF: u16 = 1 << 7;
const CAN_MULTI_CONN: u16 = 1 << 8;

// "Option types", "Option reply types", and the kinds of `NBD_REP_INFO`.
const OPT_EXPORT_NAME: u32 = 1;
const OPT_ABORT: u32 = 2;
const OPT_LIST: u32 = 3;
const OPT_INFO: u32 = 6;
const OPT_GO: u32 = 7;
const OPT_STRUCTURED_REPLY: u32 = 8;
const OPT_LIST_META_CONTEXT: u32 = 9;
const OPT_SET_META_CONTEXT: u32 = 10;
const REP_ACK: u32 = 1;
const REP_SERVER: u32 = 2;
const REP_INFO: u32 = 3;
const REP_META_CONTEXT: u32 = 4;
const REP_ERR_UNSUP: u32 = 1 << 31 | 1;
const REP_ERR_INVALID: u32 = 1 << 31 | 3;
const REP_ERR_UNKNOWN: u32 = 1 << 31 | 6;
const REP_ERR_SHUTDOWN: u32 = 1 << 31 | 7;
const REP_ERR_TOO_BIG: u32 = 1 << 31 | 9;
const INFO_EXPORT: u16 = 0;
const INFO_BLOCK_SIZE: u16 = 3;

const ALLOCATION: &[u8] = b"base:allocation";
const MAX_OPTION_BYTES: u32 = 8 << 10;
const MAX_OPTIONS: usize = 100;

/// An option's replies, each with its type. The closing `NBD_REP_ACK` is left out.
type Replies = Vec<(u32, Vec<u8>)>;
/// An error's type, and its message.
type Rejection = (u32, &'static str);

const MALFORMED: Rejection = (REP_ERR_INVALID, "the option is malformed");

/// `None` if the client does not go on to send requests.
pub fn negotiate(
    stream: &mut (impl Read + Write),
    disk: &Disk,
    is_stopping: impl Fn() -> bool,
) -> io::Result<Option<Features>> {
    let offered = FIXED_NEWSTYLE | NO_ZEROES;
    stream
        .write_all(&[&SERVER_MAGIC[..], OPTION_MAGIC, &(offered as u16).to_be_bytes()].concat())?;
    let taken = u32::from_be_bytes(read_bytes(stream)?);
    require(taken & !offered == 0)?;

    let mut features = Features::default();
    for _ in 0..MAX_OPTIONS {
        require(&read_bytes(stream)? == OPTION_MAGIC)?;
        let option = u32::from_be_bytes(read_bytes(stream)?);
        let length = u32::from_be_bytes(read_bytes(stream)?);
        if length > MAX_OPTION_BYTES {
            send(stream, option, Err((REP_ERR_TOO_BIG, "the option is too long")))?;
            return Ok(None);
        }
        let mut data = vec![0; length as usize];
        stream.read_exact(&mut data)?;

        let answer = match option {
            // This option has no way to refuse.
            OPT_EXPORT_NAME if !data.is_empty() || is_stopping() => return Ok(None),
            OPT_EXPORT_NAME => {
                let padding = vec![0; if taken & NO_ZEROES == 0 { 124 } else { 0 }];
                stream.write_all(&[description(disk, features), padding].concat())?;
                return Ok(Some(features));
            }
            OPT_ABORT => return send(stream, option, Ok(Vec::new())).map(|()| None),
            _ if is_stopping() => Err((REP_ERR_SHUTDOWN, "the export is stopping")),
            _ => answer(option, &data, disk, &mut features),
        };
        let goes = option == OPT_GO && answer.is_ok();
        send(stream, option, answer)?;
        if goes {
            return Ok(Some(features));
        }
    }
    Ok(None)
}

fn send(to: &mut impl Write, option: u32, answer: Result<Replies, Rejection>) -> io::Result<()> {
    let replies = match answer {
        Ok(replies) => [replies, vec![(REP_ACK, Vec::new())]].concat(),
        Err((kind, message)) => vec![(kind, message.into())],
    };
    let encode = |(kind, data): (u32, Vec<u8>)| {
        let words = [option, kind, data.len() as u32].map(u32::to_be_bytes).concat();
        [&OPTION_REPLY_MAGIC.to_be_bytes()[..], &words, &data].concat()
    };
    to.write_all(&replies.into_iter().flat_map(encode).collect::<Vec<u8>>())
}

fn answer(
    option: u32,
    data: &[u8],
    disk: &Disk,
    features: &mut Features,
) -> Result<Replies, Rejection> {
    match option {
        OPT_LIST | OPT_STRUCTURED_REPLY if !data.is_empty() => Err(MALFORMED),
        OPT_LIST => Ok(vec![(REP_SERVER, vec![0; 4])]),
        OPT_STRUCTURED_REPLY => {
            features.structured_replies = true;
            Ok(Vec::new())
        }
        OPT_INFO | OPT_GO => {
            let (name, rest) = split_string(data).ok_or(MALFORMED)?;
            let (count, requests) = rest.split_first_chunk().ok_or(MALFORMED)?;
            if requests.len() != 2 * usize::from(u16::from_be_bytes(*count)) {
                return Err(MALFORMED);
            }
            check_name(name)?;
            let info = |kind: u16, data: &[u8]| (REP_INFO, [&kind.to_be_bytes(), data].concat());
            let sizes = [1, BLOCK_BYTES as u32, MAX_PAYLOAD_BYTES].map(u32::to_be_bytes).concat();
            Ok(vec![
                info(INFO_EXPORT, &description(disk, *features)),
                info(INFO_BLOCK_SIZE, &sizes),
            ])
        }
        OPT_LIST_META_CONTEXT | OPT_SET_META_CONTEXT => {
            meta_contexts(option == OPT_SET_META_CONTEXT, data, features)
        }
        _ => Err((REP_ERR_UNSUP, "")),
    }
}

/// Lists the contexts that match the client's queries, or with `selects` chooses them.
fn meta_contexts(
    selects: bool,
    data: &[u8],
    features: &mut Features,
) -> Result<Replies, Rejection> {
    // Even a selection that fails replaces the last one.
    features.block_status &= !selects;
    if selects && !features.structured_replies {
        return Err((REP_ERR_INVALID, "negotiate structured replies first"));
    }
    let (name, rest) = split_string(data).ok_or(MALFORMED)?;
    let (&count, mut rest) = rest.split_first_chunk().ok_or(MALFORMED)?;
    let count = u32::from_be_bytes(count);
    let mut matches = count == 0 && !selects;
    for _ in 0..count {
        let query;
        (query, rest) = split_string(rest).ok_or(MALFORMED)?;
        matches |= query == ALLOCATION || query == b"base:" && !selects;
    }
    if !rest.is_empty() {
        return Err(MALFORMED);
    }
    check_name(name)?;
    features.block_status |= selects && matches;
    let id = if selects { ALLOCATION_CONTEXT } else { 0 };
    let context = (REP_META_CONTEXT, [&id.to_be_bytes(), ALLOCATION].concat());
    Ok(matches.then_some(context).into_iter().collect())
}

fn check_name(name: &[u8]) -> Result<(), Rejection> {
    match name {
        [] => Ok(()),
        _ => Err((REP_ERR_UNKNOWN, "the only export has no name: leave it out")),
    }
}

/// A string that follows its 32-bit length, and the rest.
fn split_string(data: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = data.split_first_chunk()?;
    rest.split_at_checked(u32::from_be_bytes(*length) as usize)
}

/// The disk's size and its transmission flags.
fn description(disk: &Disk, features: Features) -> Vec<u8> {
    let writing = if disk.read_only { READ_ONLY } else { SEND_FUA | SEND_TRIM | SEND_WRITE_ZEROES };
    let reading = if features.structured_replies { SEND_DF } else { 0 };
    let flags = HAS_FLAGS | SEND_FLUSH | CAN_MULTI_CONN | writing | reading;
    [&disk.size().to_be_bytes()[..], &flags.to_be_bytes()].concat()
}
