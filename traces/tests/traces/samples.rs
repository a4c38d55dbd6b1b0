//! The same requests, written in each format.

use moneta_traces::{Error, Format, Kind, ReadOptions, Request, Trace};

pub const FORMATS: [Format; 10] = [
    Format::Spc,
    Format::Msr,
    Format::Alibaba,
    Format::Systor,
    Format::CloudPhysics,
    Format::Tencent,
    Format::DiskSim,
    Format::Fiu,
    Format::Blkparse,
    Format::Fio,
];

/// Their times are whole seconds and rise, which every format can say.
pub fn requests(count: u64) -> Vec<Request> {
    let mut random = fastrand::Rng::with_seed(count);
    let request = |second: u64| Request {
        time_ns: second * 1_000_000_000,
        kind: if random.bool() { Kind::Read } else { Kind::Write },
        device: 0,
        offset: 512 * random.u64(..1 << 30),
        bytes: 512 * random.u32(2..300),
    };
    (0..count).map(request).collect()
}

fn line(format: Format, &Request { time_ns, kind, offset, bytes, .. }: &Request) -> String {
    let (second, sector, sectors) = (time_ns / 1_000_000_000, offset / 512, bytes / 512);
    let (date, is_read) = (1_538_323_200 + second, kind == Kind::Read);
    let [letter, word, scsi] = if is_read { ["R", "Read", "28"] } else { ["W", "Write", "2a"] };
    match format {
        Format::Spc => format!("3,{sector},{bytes},{},{second}.000000", letter.to_lowercase()),
        Format::Msr => {
            format!("{},hm,0,{word},{offset},{bytes},2833", 128_166_385_295_514_663 + time_ns / 100)
        }
        Format::Alibaba => format!("7,{letter},{offset},{bytes},{date}000123"),
        Format::Systor => format!("{date}.133076000,0.000806000,{letter},2,{offset},{bytes}"),
        Format::CloudPhysics => format!("1,{},{scsi},{bytes},{sector}", 5_633_898 + second),
        Format::Tencent => format!("{date},{sector},{sectors},{},1058", u8::from(!is_read)),
        Format::DiskSim => {
            format!("{second}013.191135 30 {sector} {sectors} {}", u8::from(is_read))
        }
        Format::Fiu => format!(
            "{second}000000017 4892 syslogd {sector} {sectors} {letter} 6 0 531e779a8d2e7f9b"
        ),
        Format::Blkparse => {
            let event = |action| {
                format!(
                    "  8,16   1  {second}  {second}.000001000  697  {action}  {letter}S {sector} + {sectors} [kworker/1:1]"
                )
            };
            format!("{}\n{}", event("Q"), event("C"))
        }
        _ => format!("{second}000000 /dev/sdb {} {offset} {bytes}", word.to_lowercase()),
    }
}

pub fn text(format: Format, requests: &[Request]) -> String {
    let header = match format {
        Format::Systor => "Timestamp,Response,IOType,LUN,Offset,Size\n",
        Format::CloudPhysics => "version,time,op,size,lbn\n",
        Format::Fio => "fio version 3 iolog\n0 /dev/sdb add\n0 /dev/sdb open\n",
        _ => "",
    };
    requests
        .iter()
        .fold(header.into(), |text: String, request| text + &line(format, request) + "\n")
}

pub fn read(file: impl AsRef<[u8]>) -> Result<Trace, Error> {
    Trace::read(file.as_ref(), ReadOptions::default())
}

pub fn requests_of(trace: &Trace) -> Vec<Request> {
    let mut requests = Vec::new();
    let keep = |request| {
        requests.push(request);
        Ok(())
    };
    trace.for_each(keep).unwrap();
    requests
}

pub fn problem(file: impl AsRef<[u8]>) -> String {
    read(file).err().expect("it is refused").to_string()
}
