//! Writes each request's time in each stage, in the JSON trace format that Perfetto opens.
//!
//! A channel is a process there and a tag a thread, so a tag's requests follow each other on one track.

mod flash;
mod probes;

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use moneta_abi::CYCLE_NS;
use moneta_abi::nand::Spec;

use crate::verilated::Model;
use probes::{Journey, Probes};

pub struct Trace {
    probes: Probes,
    path: PathBuf,
    flash: Option<Spec>,
    /// A full disk ends the trace, and not the device.
    file: io::Result<BufWriter<File>>,
    named: HashSet<(u64, u64)>,
}

impl Trace {
    pub fn start(model: &Model, path: &Path, link: &str, flash: Option<Spec>) -> io::Result<Self> {
        // These need no escape in JSON.
        let link = link.replace(|it: char| it.is_control() || "\"\\".contains(it), "_");
        let probes =
            Probes::find(model).ok_or_else(|| io::Error::other("this core has no probes"))?;
        let mut file = BufWriter::new(File::create(path)?);
        write!(
            file,
            r#"[{{"ph":"M","pid":1,"name":"process_labels","args":{{"labels":"simulated time, {link} link"}}}}"#
        )?;
        Ok(Self { probes, path: path.into(), flash, file: Ok(file), named: HashSet::new() })
    }

    pub fn sample(&mut self, model: &Model) {
        let (Some(journey), Ok(file)) = (self.probes.sample(model), &mut self.file) else { return };
        let is_new = self.named.insert((journey.channel, journey.tag));
        if let Err(error) = write(file, &journey, is_new, self.flash.as_ref()) {
            self.file = Err(error);
        }
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        let file = std::mem::replace(&mut self.file, Err(io::ErrorKind::Other.into()));
        if let Err(error) =
            file.and_then(|mut file| writeln!(file, "]").and_then(|()| file.flush()))
        {
            writeln!(
                io::stderr(),
                "moneta: the trace {} is cut short: {error}",
                self.path.display()
            )
            .ok();
        }
    }
}

fn write(
    file: &mut impl Write,
    journey: &Journey,
    is_new_track: bool,
    flash: Option<&Spec>,
) -> io::Result<()> {
    let Journey { channel, tag, action, address, bytes, status, start, stages, .. } = journey;
    // Viewers keep the number 0 for the idle task.
    let track = format!(r#""pid":{},"tid":{}"#, channel + 1, 100 * (channel + 1) + tag + 10_000);
    if is_new_track {
        let owner = if *channel == 0 { "driver".into() } else { format!("channel {channel}") };
        for (key, name) in [("process_name", owner), ("thread_name", format!("tag {tag}"))] {
            write!(
                file,
                ",\n{{\"ph\":\"M\",{track},\"name\":\"{key}\",\"args\":{{\"name\":\"{name}\"}}}}"
            )?;
        }
    }
    let mut slice = |kind: &str, name: &str, from: u64, to: u64, more: &str| {
        let [ts, dur] = [from, to - from].map(|cycles| (cycles * CYCLE_NS) as f64 / 1e3);
        writeln!(file, ",")?;
        write!(
            file,
            r#"{{"ph":"X",{track},"cat":"{kind}","name":"{name}","ts":{ts},"dur":{dur}{more}}}"#
        )
    };
    let (action, more) =
        flash.and_then(|spec| flash::describe(journey, spec)).unwrap_or((action, String::new()));
    let about =
        format!(r#","args":{{"address":{address},"bytes":{bytes},"status":"{status:?}"{more}}}"#);
    slice("request", action, *start, stages.last().map_or(*start, |last| last.1), &about)?;
    stages
        .iter()
        .try_fold(*start, |from, &(name, to)| slice("stage", name, from, to, "").map(|()| to))?;
    Ok(())
}
