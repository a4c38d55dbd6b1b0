//! The ports through which a board tells a NAND core what flash to emulate.

use moneta_abi::nand::Spec;
use moneta_abi::nand::aging::Aging;
use moneta_abi::registers::nand_geometry;

use crate::verilated::Model;

pub fn tie_ports(model: &mut Model, spec: &Spec) {
    let mut tie = |name: String, value: u64| model.set(model.pin(&name), value.into());
    for field in nand_geometry::FIELDS {
        tie(
            format!("nand_geometry_0_{}", field.name.to_lowercase()),
            field.get(spec.geometry.encode()),
        );
    }
    let aging = Aging::of(spec);
    for (name, value) in [
        ("seed", aging.seed),
        ("worn_from", aging.worn_from),
        ("program_failure", aging.program_failure),
        ("erase_failure", aging.erase_failure),
        ("wear_shift", aging.wear_shift),
        ("error_base", aging.error_base),
        ("error_slope", aging.error_slope),
    ] {
        tie(format!("nand_aging_0_{name}"), value.into());
    }
}
