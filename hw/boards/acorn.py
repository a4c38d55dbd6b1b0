"""The SQRL Acorn and the LiteFury: an Artix-7 with PCIe Gen2 x4 and DDR3."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from litedram.modules import MT41K256M16, MT41K512M16
from litedram.phy.s7ddrphy import A7DDRPHY
from litepcie.phy.s7pciephy import S7PCIEPHY
from litex_boards.platforms import sqrl_acorn
from litex_boards.targets.sqrl_acorn import CRG
from migen import ResetSignal, Signal
from migen.fhdl.decorators import ClockDomainsRenamer
from migen.genlib.cdc import MultiReg

from calibration import CalibratedSoC
from core import Core, Size
from memory import Memory
from pcie import Pcie

# DDR3-800. The core runs on the PCIe block's own 125 MHz.
DRAM_HZ = 100e6
PAGE_BYTES = 4096
# As in `abi/src/pci.rs`.
IDENTITY = {
    "Vendor_ID": "10EE",
    "Device_ID": "4D4F",
    "Class_Code_Base": "01",
    "Class_Code_Sub": "80",
}
# The link's clocks do not exist yet when Vivado reads the constraints, so these come before placement.
# The first two outputs of the link's MMCM are its speeds, between which the BUFGCTRL switches.
OUTPUT = "-group [get_clocks -of_objects [get_pins MMCME2_ADV/CLKOUT{}]]".format
LINK_CLOCKS = [
    f"set_clock_groups -asynchronous {OUTPUT('?')} -group [get_clocks -include_generated_clocks clk200_p]",
    f"set_clock_groups -logically_exclusive {OUTPUT(0)} {OUTPUT(1)}",
    "set_false_path -to [get_pins BUFGCTRL/S?]",
]
# PCIe gives a card 100 ms to come up, and LiteX's 16 MHz takes 0.5 to 1.2 s to read the flash. The
# card has an oscillator for the purpose, and its maker's constraints use it like this.
FAST_CONFIGURATION = {"EXTMASTERCCLK_EN": "Div-1", "SPI_FALL_EDGE": "YES"}


@dataclass(frozen=True)
class Variant:
    name: str
    size: Size
    dram: Any
    dram_bytes: int
    # What the part has: LUTs, flip-flops and block RAMs of 36 Kbit.
    resources: tuple[int, int, int]


# Some LiteFurys have only 256 MB. The larger chip's timings suit both.
CLE_101 = Variant(
    "cle-101", Size(256, 4096, 4, 125, buffers=4), MT41K256M16, 256 << 20, (63_400, 126_800, 135)
)
CLE_215_PLUS = Variant(
    "cle-215+", Size(1024, 16384, 4, 125), MT41K512M16, 1 << 30, (134_600, 269_200, 365)
)


class Acorn(CalibratedSoC):
    def __init__(self, variant: Variant, folder: Path) -> None:
        platform = sqrl_acorn.Platform(variant=variant.name)
        commands = platform.toolchain.bitstream_commands
        commands[:] = [command for command in commands if "CONFIGRATE" not in command] + [
            f"set_property BITSTREAM.CONFIG.{name} {value} [current_design]"
            for name, value in FAST_CONFIGURATION.items()
        ]
        self.crg = CRG(platform, DRAM_HZ)
        super().__init__(platform, DRAM_HZ)
        self.moneta = core = Core(variant.size, folder, "pcie")
        platform.add_source(str(core.source))

        phy = A7DDRPHY(platform.request("ddram"), memtype="DDR3", nphases=4, sys_clk_freq=DRAM_HZ)
        dram, calibrated = self.add_dram(phy, variant.dram(DRAM_HZ, "1:4"))
        self.memory = Memory(core, "pcie", dram, variant.dram_bytes, calibrated)
        self.comb += self.memory.reset.eq(ResetSignal("pcie"))
        self.add_link(core)

        lights = [
            calibrated,
            self.memory.is_ready,
            self.link._link_status.fields.status,
            core["busy"],
        ]
        self.comb += [platform.request("user_led", led).eq(~lit) for led, lit in enumerate(lights)]

    def add_link(self, core: Core) -> None:
        bar_bytes = core.size.channels * PAGE_BYTES
        pads = self.platform.request("pcie_x4")
        self.link = phy = S7PCIEPHY(self.platform, pads, 128, cd="pcie", bar0_size=bar_bytes)
        phy.update_config(IDENTITY | {"Bar0_Scale": "Megabytes", "Bar0_Size": bar_bytes >> 20})
        self.comb += self.platform.request("pcie_clkreq_n").eq(0)
        for command in LINK_CLOCKS:
            self.platform.toolchain.pre_placement_commands.append(command)

        self.adapter = adapter = ClockDomainsRenamer("pcie")(Pcie(core))
        phy.pcie_phy_params.update(
            o_m_axis_rx_tvalid=adapter.rx.valid,
            i_m_axis_rx_tready=adapter.rx.ready,
            o_m_axis_rx_tdata=adapter.rx.dat,
            o_m_axis_rx_tuser=adapter.rx.user,
        )
        self.comb += adapter.tx.connect(phy.sink), adapter.msi.connect(phy.msi)
        # The PHY has moved these into `sys`. They change only while the host sets the device up.
        for setting, source in [
            (adapter.id, phy.id),
            (adapter.max_payload_size, phy.max_payload_size),
            (adapter.max_request_size, phy.max_request_size),
            (adapter.bus_master, phy._bus_master_enable.status),
            (adapter.msi_enabled, phy._msi_enable.status),
        ]:
            steady = Signal.like(setting)
            self.sync += steady.eq(source)
            self.specials += MultiReg(steady, setting, "pcie")

    def black_box(self) -> str:
        """The PCIe block's ports, for a tool that does not have it."""
        ports = [
            f"{'input' if name[0] == 'i' else 'output'} [{width - 1}:0] {name[2:]}"
            for name, value in self.link.pcie_phy_params.items()
            for width in [len(value) if hasattr(value, "__len__") else 1]
        ]
        return f"(* blackbox *) module pcie_s7 ({', '.join(ports)}); endmodule\n"
