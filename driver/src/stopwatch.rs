//! Times a wait by how long the driver has been looking. The wall clock also runs while its process is
//! stopped, which says nothing about the device.

/// No gap between two looks counts for more than one in this many parts of the limit.
const MIN_LOOKS: u64 = 4;

#[derive(Default)]
pub struct Stopwatch {
    counted_ns: u64,
    last_look_ns: u64,
}

impl Stopwatch {
    pub fn start(now_ns: u64) -> Self {
        Self { counted_ns: 0, last_look_ns: now_ns }
    }

    pub fn exceeds(&mut self, limit_ns: u64, now_ns: u64) -> bool {
        let gap_ns = now_ns - std::mem::replace(&mut self.last_look_ns, now_ns);
        self.counted_ns += gap_ns.min(limit_ns.div_ceil(MIN_LOOKS));
        self.counted_ns > limit_ns
    }
}
