"""From the core to a board's bitstream. `scripts/synth` runs this."""

import argparse
import logging
import shutil
import subprocess
import sys
from pathlib import Path

import acorn
import standin
import timing
from calibration import CalibratedSoC
from ecpix5 import Ecpix5
from tools import Failure, Use, fit_artix7, gather, logged, map_ecp5, route_ecp5, run

ACORNS = {"cle-101": acorn.CLE_101, "litefury": acorn.CLE_101, "cle-215+": acorn.CLE_215_PLUS}
# Vivado needs room to route, and adds the PCIe block's own logic.
MAX_OF_PART = 0.7


def write_project(soc: CalibratedSoC, folder: Path, with_bios: bool) -> list[Path]:
    with logged(folder / "litex.log"):
        return soc.write(folder, with_bios)


def make_portable(project: Path, sources: list[Path]) -> list[str]:
    """Makes the project's folder whole, so that it can be copied to a machine that has Vivado."""
    script, names = project.read_text(), gather(project.parent, sources)
    for source, name in zip(sources, names, strict=True):
        script = script.replace(str(source), name)
    project.write_text(script)
    return names


def show(uses: list[Use], clocks: dict[str, tuple[float, float]]) -> None:
    print(*uses, sep="\n")
    for name, (reached, needed) in clocks.items():
        clock = name.removeprefix("$glbnet$").removesuffix("$TRELLIS_IO_IN")
        print(f"clock {clock}: {reached:.1f} MHz, of {needed:.0f} asked for")


def build_acorn(variant: acorn.Variant, folder: Path, elaborate: bool) -> None:
    soc, gateware = acorn.Acorn(variant, folder), folder / "gateware"
    names = make_portable(gateware / "moneta.tcl", write_project(soc, folder, not elaborate))
    if elaborate:
        print(f"{gateware} has no BIOS to calibrate the DRAM. For a board, run without --elaborate")
        return
    print(f"Vivado project: {gateware / 'moneta.tcl'}")
    (gateware / "pcie_s7.v").write_text(soc.black_box())
    uses = fit_artix7(gateware, [*names, "pcie_s7.v"], variant.resources)
    show(uses, {})
    if any(use.used > MAX_OF_PART * use.available for use in uses):
        raise Failure(f"the design takes over {MAX_OF_PART:.0%} of the part. Make the core smaller")
    if shutil.which("vivado") is None:
        print("Vivado is not on PATH, so there is no bitstream and no clock to report.")
        print(
            f"With it, run this again, or: cd {gateware} && vivado -mode batch -source moneta.tcl"
        )
        return
    run(gateware, "vivado.out", "vivado", "-mode", "batch", "-source", "moneta.tcl")
    report = gateware / "moneta_timing.rpt"
    try:
        note = timing.check(report.read_text())
    except Failure as failure:
        raise Failure(f"{failure}. See {report}") from None
    if note:
        print(note)
    print(f"timing is met at {variant.size.clock_mhz} MHz\nbitstream: {gateware / 'moneta.bit'}")


def build_ecpix5(options: argparse.Namespace, folder: Path) -> None:
    soc, gateware = Ecpix5(options.cluster, options.node, folder), folder / "gateware"
    (gateware / "moneta.bit").unlink(missing_ok=True)
    sources = write_project(soc, folder, not options.elaborate)
    mebibytes = soc.memory.lines >> 7
    print(
        f'node {options.node} of cluster {options.cluster}: size = "{mebibytes}M", controllers = 1'
    )
    if options.elaborate:
        return
    map_ecp5(gateware, sources)
    # By default the placer minds the wires' total length, and leaves a few paths across the chip.
    placer = "--placer-heap-timingweight", "30", "--placer-heap-critexp", "4"
    uses, clocks = route_ecp5(gateware, *placer, "--lpf", "moneta.lpf", "--seed", str(options.seed))
    show(uses, clocks)
    if any(reached < needed for reached, needed in clocks.values()):
        raise Failure("timing is not met, so there is no bitstream. Try another --seed")
    run(gateware, "ecppack.log", "yowasp-ecppack", "--compress", "moneta.config", "moneta.bit")
    print(f"bitstream: {gateware / 'moneta.bit'}")


def build_standin(options: argparse.Namespace, folder: Path) -> None:
    size = acorn.CLE_101.size
    sources = standin.write(size, folder)
    if options.elaborate:
        return
    map_ecp5(folder, sources)
    # The default placer leaves this core's longest paths about 0.5 ns slower.
    asked = "--placer", "static", "--freq", str(size.clock_mhz), "--seed", str(options.seed)
    uses, clocks = route_ecp5(folder, *asked, "--lpf-allow-unconstrained")
    show(uses, clocks)
    if min(reached for reached, _ in clocks.values()) < size.clock_mhz:
        raise Failure(f"the core is below {size.clock_mhz} MHz. The log shows its slowest path")


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="scripts/synth", epilog="example: scripts/synth ecpix5 --node 1"
    )
    boards = [*ACORNS, "ecpix5", "standin"]
    parser.add_argument("board", choices=boards, help="standin is the CLE-101's core on an ECP5")
    parser.add_argument("--output", type=Path, help="the folder to build in [target/boards/BOARD]")
    parser.add_argument("--elaborate", action="store_true", help="write the Verilog, and stop")
    parser.add_argument("--seed", type=int, default=1, help="for placing on an ECP5")
    parser.add_argument(
        "--cluster", type=int, default=1, help="ecpix5: the number in the cluster's file"
    )
    parser.add_argument(
        "--node", type=int, default=1, help="ecpix5: its place in that file, from 0"
    )
    options = parser.parse_args()
    if not (1 <= options.cluster <= 65535 and 0 <= options.node <= 15):
        parser.error("give a --cluster from 1 to 65535, and a --node from 0 to 15")

    logging.disable(logging.INFO)
    folder = (
        options.output or Path(__file__).parents[2] / "target/boards" / options.board
    ).resolve()
    try:
        if options.board == "ecpix5":
            build_ecpix5(options, folder)
        elif options.board == "standin":
            build_standin(options, folder)
        else:
            build_acorn(ACORNS[options.board], folder, options.elaborate)
    except (Failure, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"synth: {error}")


if __name__ == "__main__":
    main()
