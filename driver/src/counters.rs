use moneta_abi::counters::{COUNTER_BITS, ControllerCounter, Counter, NandCounter, PortCounter};

use crate::{Device, Lateness, Result};

/// A reading of the hardware counters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counters {
    /// The device's counters, then each controller's.
    values: Vec<u64>,
    /// With NAND, each controller's own.
    nand: Vec<u64>,
    late_rows: u64,
    elapsed_ns: u64,
    lateness: Option<Lateness>,
}

impl Counters {
    pub fn get(&self, counter: Counter) -> u64 {
        self.values[counter as usize]
    }

    /// The time that the reading covers, on the back end's clock.
    pub fn elapsed_ns(&self) -> u64 {
        self.elapsed_ns
    }

    /// Rows that the memory behind the ports was too slow to emulate in time.
    pub fn late_rows(&self) -> u64 {
        self.late_rows
    }

    pub fn lateness(&self) -> Option<Lateness> {
        self.lateness
    }

    /// One counter's value in each controller.
    pub fn each_controller(&self, counter: ControllerCounter) -> impl Iterator<Item = u64> {
        let controllers = self.values[Counter::ALL.len()..].chunks(ControllerCounter::ALL.len());
        controllers.map(move |values| values[counter as usize])
    }

    pub fn all_controllers(&self, counter: ControllerCounter) -> u64 {
        self.each_controller(counter).sum()
    }

    /// One counter's value in each NAND controller.
    pub fn each_channel(&self, counter: NandCounter) -> impl Iterator<Item = u64> {
        self.nand.chunks(NandCounter::ALL.len()).map(move |values| values[counter as usize])
    }

    /// What was counted between an earlier reading and this one.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        let difference = |(now, then): (&u64, &u64)| now.wrapping_sub(*then) % (1 << COUNTER_BITS);
        let values = self.values.iter().zip(&earlier.values).map(difference).collect();
        let lateness = self.lateness.zip(earlier.lateness).map(|(now, then)| now.since(then));
        let late_rows = difference((&self.late_rows, &earlier.late_rows));
        let nand = self.nand.iter().zip(&earlier.nand).map(difference).collect();
        Self { values, nand, late_rows, elapsed_ns: self.elapsed_ns - earlier.elapsed_ns, lateness }
    }
}

impl Device {
    /// Reading them takes the device a few hundred cycles, which they count.
    pub fn counters(&mut self) -> Result<Counters> {
        let of_controller = |controller| {
            ControllerCounter::ALL.iter().map(move |counter| counter.offset(controller))
        };
        let controllers = 0..self.geometry().controllers;
        let offsets: Vec<u64> = Counter::ALL
            .iter()
            .map(|counter| counter.offset())
            .chain(controllers.clone().flat_map(of_controller))
            .chain(controllers.clone().map(|controller| PortCounter::LateRows.offset(controller)))
            .collect();
        let mut values = self.load(&offsets)?;
        let channels = controllers.clone().filter(|_| self.flash_geometry().is_some());
        let of_channel =
            |channel| NandCounter::ALL.iter().map(move |counter| counter.offset(channel));
        Ok(Counters {
            nand: self.load(&channels.flat_map(of_channel).collect::<Vec<_>>())?,
            late_rows: values.drain(offsets.len() - controllers.len()..).sum(),
            values,
            elapsed_ns: self.now_ns(),
            lateness: self.backend.lateness(),
        })
    }
}

/// A counter's name in reports: `ReadBytes` becomes `read_bytes`.
#[doc(hidden)]
pub fn counter_key(counter: impl std::fmt::Debug) -> String {
    let mut key = String::new();
    for letter in format!("{counter:?}").chars() {
        key.extend((letter.is_uppercase() && !key.is_empty()).then_some('_'));
        key.push(letter.to_ascii_lowercase());
    }
    key
}
