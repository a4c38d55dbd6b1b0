//! Follows each request through the core, from the outputs of its probes.

use std::collections::HashMap;

use moneta_abi::Status;
use moneta_abi::registers::DOORBELL;

use crate::verilated::{Model, Pin};

const TAGS: usize = 64;
/// In the order of the gateware's `Action`.
const ACTIONS: [&str; 6] = ["read", "write", "zero", "barrier", "table update", "drain"];

/// The probes that show a physical tag passing a point. With each: the stage that ends there, and the
/// one that is last if no other probe sees the request again.
const POINTS: [(&str, &str, &str); 6] = [
    ("checked", "permission check", "scheduler"),
    ("read_started", "scheduler", "media"),
    ("read_delivered", "media", "DMA to the host"),
    ("write_started", "scheduler", "DMA from the host"),
    ("write_ordered", "DMA round trip", "DMA from the host"),
    ("write_sent", "DMA from the host", "media"),
];

/// Codes of the gateware's `Point`. At the one other, a command enters the array.
const TAKES_BUS: u64 = 1;
const LEAVES_BUS: u64 = 2;
const SERVED: u64 = 3;

/// A request's way, in cycles.
#[derive(Clone, Debug)]
pub struct Journey {
    pub channel: u64,
    pub tag: u64,
    pub action: &'static str,
    pub address: u64,
    pub bytes: u64,
    pub status: Status,
    pub reason: u64,
    /// Once a NAND controller has served it: its block's erase count, and the bits that were corrected.
    pub served: Option<(u64, u64)>,
    pub start: u64,
    /// Each stage, and when it ended.
    pub stages: Vec<(&'static str, u64)>,
    /// A bit for each of `POINTS` that it has passed, and the stage that it is in.
    passed: u8,
    current: &'static str,
}

/// A probe's `valid`, and some fields of its item.
struct Probe<const N: usize>(Pin, [Pin; N]);

impl<const N: usize> Probe<N> {
    fn find(model: &Model, name: &str, fields: [&str; N]) -> Self {
        Self::nth(model, name, 0, fields)
    }

    fn nth(model: &Model, name: &str, index: usize, fields: [&str; N]) -> Self {
        let pin = |field| model.pin(&format!("probe_{name}_{index}_{field}"));
        Self(pin("valid"), fields.map(pin))
    }

    fn read(&self, model: &Model) -> Option<[u64; N]> {
        model.is_high(self.0).then(|| self.1.map(|pin| model.get(pin) as u64))
    }
}

pub struct Probes {
    store: Probe<2>,
    request: Probe<6>,
    points: [Probe<1>; POINTS.len()],
    finished: Probe<3>,
    /// For each NAND controller, with the physical tag that had its bus last.
    flash: Vec<(Probe<4>, u64)>,
    reported: Probe<2>,
    /// Requests by channel and virtual tag before they have a physical tag, by that, and after it.
    rung: HashMap<(u64, u64), u64>,
    running: [Option<Journey>; TAGS],
    ending: HashMap<(u64, u64), Journey>,
}

impl Probes {
    /// `None` for a core that has none.
    pub fn find(model: &Model) -> Option<Self> {
        model.find("probe_store_0_valid")?;
        Some(Self {
            store: Probe::find(model, "store", ["page", "offset"]),
            request: Probe::find(
                model,
                "request",
                ["channel", "slice", "tag", "action", "address", "length"],
            ),
            points: POINTS.map(|(name, ..)| Probe::find(model, name, ["item"])),
            finished: Probe::find(model, "finished", ["tag", "status", "reason"]),
            flash: (0..)
                .take_while(|index| model.find(&format!("probe_flash_{index}_valid")).is_some())
                .map(|index| {
                    (Probe::nth(model, "flash", index, ["tag", "point", "erases", "corrected"]), 0)
                })
                .collect(),
            reported: Probe::find(model, "reported", ["channel", "tag"]),
            rung: HashMap::new(),
            running: std::array::from_fn(|_| None),
            ending: HashMap::new(),
        })
    }

    /// Call it once a cycle, before the clock rises. Returns the request whose end is reported then.
    pub fn sample(&mut self, model: &Model) -> Option<Journey> {
        let now = model.cycles();
        if let Some([page, offset]) = self.store.read(model)
            && offset < DOORBELL.at(DOORBELL.count)
        {
            self.rung.insert((page, offset / 8), now);
        }
        if let Some([tag, status, reason]) = self.finished.read(model)
            && let Some(mut journey) = self.running[tag as usize].take()
        {
            journey.status = Status::from_code(status).unwrap_or(Status::Pending);
            journey.reason = reason;
            let is_remote = journey.current == "scheduler"
                && journey.status == Status::Ok
                && ["write", "zero"].contains(&journey.action);
            journey.stages.push((if is_remote { "network" } else { journey.current }, now));
            self.ending.insert((journey.channel, journey.tag), journey);
        }
        if let Some([channel, tag, physical, action, address, bytes]) = self.request.read(model) {
            self.running[physical as usize] = Some(Journey {
                channel,
                tag,
                action: ACTIONS[action as usize],
                address,
                bytes,
                status: Status::Pending,
                reason: 0,
                served: None,
                start: self.rung.remove(&(channel, tag)).unwrap_or(now),
                stages: vec![("channel queue", now)],
                passed: 0,
                current: "permission check",
            });
        }
        self.sample_flash(model);
        // On NAND the pipelines' work is inside the bus's time, so only the check is a point of its own.
        let points = if self.flash.is_empty() { POINTS.len() } else { 1 };
        for (point, probe) in self.points.iter().enumerate().take(points) {
            if let Some(journey) =
                probe.read(model).and_then(|[tag]| self.running[tag as usize].as_mut())
            {
                journey.pass(point, now);
            }
        }
        let [channel, tag] = self.reported.read(model)?;
        let mut journey = self.ending.remove(&(channel, tag))?;
        journey.stages.push(("completion", now));
        Some(journey)
    }

    fn sample_flash(&mut self, model: &Model) {
        for (probe, on_bus) in &mut self.flash {
            let Some([mut tag, point, erases, corrected]) = probe.read(model) else { continue };
            match point {
                TAKES_BUS => *on_bus = tag,
                LEAVES_BUS => tag = *on_bus,
                _ => {}
            }
            let Some(journey) = &mut self.running[tag as usize] else { continue };
            if point == SERVED {
                journey.served = Some((erases, corrected));
            } else {
                let ended =
                    if journey.current == "scheduler" { "die queue" } else { journey.current };
                journey.stages.push((ended, model.cycles()));
                journey.current = if point == TAKES_BUS { "flash bus" } else { "flash array" };
            }
        }
    }
}

impl Journey {
    /// A request of several stripes passes each point several times. Its first stripe ends a stage,
    /// except that its data has come only with its last.
    fn pass(&mut self, point: usize, now: u64) {
        let (name, ended, next) = POINTS[point];
        if self.passed & 1 << point == 0 {
            // What the scheduler never started has gone to another node.
            let is_remote = name == "read_delivered" && self.current == "scheduler";
            self.stages.push((if is_remote { "network" } else { ended }, now));
            (self.passed, self.current) = (self.passed | 1 << point, next);
        } else if let ("write_sent", Some(last)) = (name, self.stages.last_mut()) {
            last.1 = now;
        }
    }
}
