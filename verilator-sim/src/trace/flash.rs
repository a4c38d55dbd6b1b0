//! What a trace says of a command for flash.

use std::fmt::Write;

use moneta_abi::command::MAX_CAPACITY;
use moneta_abi::nand::{Fault, STATE_REGIONS, Spec};

use super::probes::Journey;

/// Its name, and further arguments as JSON. `None` unless a controller has served it.
pub fn describe(journey: &Journey, spec: &Spec) -> Option<(&'static str, String)> {
    let (erases, corrected) = journey.served?;
    let (place, page, _) = spec.geometry.split(journey.address);
    let is_state = journey.address / MAX_CAPACITY >= STATE_REGIONS;
    let (name, energy) = match (journey.action, is_state) {
        ("read", false) => ("read", spec.energy.map(|it| it.read_uj)),
        ("write", false) => ("program", spec.energy.map(|it| it.program_uj)),
        ("zero", _) => ("erase", spec.energy.map(|it| it.erase_uj)),
        ("read", true) => ("block state", None),
        _ => ("assign", None),
    };
    let (block, channel, die) = (spec.geometry.block_at(place), place.channel, place.die);
    let mut more = format!(
        r#","flash_channel":{channel},"die":{die},"block":{block},"block_erases":{erases}"#
    );
    if !is_state {
        write!(more, r#","page":{page},"corrected_bits":{corrected}"#).ok()?;
    }
    let fault = Fault::from_code(journey.reason);
    if let Some(fault) = fault {
        write!(more, r#","fault":"{fault:?}""#).ok()?;
    }
    if let Some(energy) =
        energy.filter(|_| journey.stages.iter().any(|(stage, _)| *stage == "flash array"))
    {
        write!(more, r#","energy_uj":{energy}"#).ok()?;
    }
    Some((name, more))
}
