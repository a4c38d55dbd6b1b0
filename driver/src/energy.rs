//! Energy, from the counters and the power model in table 3.2 of Caulfield's dissertation. Flash has a
//! figure for each operation.

use moneta_abi::counters::{ControllerCounter, Counter, NandCounter};

use crate::{Counters, Geometry, Media};

/// Idle and peak watts of the parts whose load follows the bytes moved: scheduler and DMA, ring,
/// scheduler buffers, PCIe.
const DATA_PATH_WATTS: [(f64, f64); 4] =
    [(0.3, 1.3), (0.03, 0.06), (1.26e-3, 4.37e-3), (0.12, 0.4)];
/// They are at their peak with both directions of the link full.
const PEAK_BYTES_PER_SECOND: f64 = 4e9;
/// Idle and peak watts of a controller, and of its buffers.
const CONTROLLER_WATTS: [(f64, f64); 2] = [(0.24, 0.34), (1.26e-3, 4.37e-3)];

/// Joules used over the time that the counters cover.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Energy {
    /// The memory: array, row buffers and background. `None` for media without energy figures.
    pub memory_joules: Option<f64>,
    /// Everything else on the card. Each part draws its idle power, and its peak while it works.
    pub logic_joules: f64,
}

impl Energy {
    pub fn of(counters: &Counters, media: &Media, geometry: Geometry) -> Self {
        let seconds = |cycles: u64| cycles as f64 / geometry.clock_hz as f64;
        let elapsed = counters.elapsed_ns() as f64 / 1e9;
        let (read, written) =
            (counters.get(Counter::ReadBytes), counters.get(Counter::WrittenBytes));

        let joules = |parts: &[(f64, f64)], working: f64| -> f64 {
            parts
                .iter()
                .map(|(idle, peak)| idle * elapsed + (peak - idle) * working.min(elapsed))
                .sum()
        };
        let controllers = counters.each_controller(ControllerCounter::BusyCycles);
        let logic_joules =
            joules(&DATA_PATH_WATTS, (read + written) as f64 / PEAK_BYTES_PER_SECOND)
                + controllers.map(|busy| joules(&CONTROLLER_WATTS, seconds(busy))).sum::<f64>();

        let flash_joules = media.as_nand().and_then(|spec| spec.energy).map(|energy| {
            let costs = [
                (NandCounter::PageReads, energy.read_uj),
                (NandCounter::PagePrograms, energy.program_uj),
                (NandCounter::BlockErases, energy.erase_uj),
            ];
            costs
                .iter()
                .map(|&(counter, uj)| {
                    counters.each_channel(counter).sum::<u64>() as f64 * uj * 1e-6
                })
                .sum()
        });
        let memory_joules = media.energy().map(|energy| {
            let costs = [
                (
                    counters.all_controllers(ControllerCounter::RowReads) * media.row_bytes(),
                    energy.array_read_pj_per_bit,
                ),
                (
                    counters.all_controllers(ControllerCounter::ProgrammedBytes),
                    energy.array_write_pj_per_bit,
                ),
                (read, energy.buffer_read_pj_per_bit),
                (written + counters.get(Counter::ZeroedBytes), energy.buffer_write_pj_per_bit),
            ];
            let active: f64 = costs
                .iter()
                .map(|&(bytes, pj_per_bit)| 8.0 * bytes as f64 * pj_per_bit * 1e-12)
                .sum();
            active + energy.background_mw_per_gb * 1e-3 * (geometry.capacity as f64 / 1e9) * elapsed
        });
        Self { memory_joules: memory_joules.or(flash_joules), logic_joules }
    }
}
