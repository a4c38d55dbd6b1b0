"""Puts the core's frame port on LiteEth's MAC, at a gigabit."""

from types import SimpleNamespace
from typing import Any

from liteeth.common import eth_phy_description
from liteeth.mac.core import LiteEthMACCore
from litex.gen import LiteXModule
from litex.soc.interconnect import stream
from migen import If, Signal
from migen.fhdl.decorators import ClockDomainsRenamer

from core import Core

MAC_BITS = 32
# 512 bit times.
PAUSE_QUANTUM_NS = 512
# The end of the preamble, which is all that the MAC looks for. The last byte starts the frame.
LAST_WORD = (0x55, 0x55, 0x55, 0xD5)


class PreambleAligner(LiteXModule):
    """Replaces a preamble of any length with one word of it.

    Switches and PHYs may shorten a preamble, and the 32-bit MAC finds its end only on a word's
    boundary. A PHY cannot be stalled, so neither can this.
    """

    def __init__(self) -> None:
        self.sink = sink = stream.Endpoint(eth_phy_description(8))
        self.source = source = stream.Endpoint(eth_phy_description(8))
        stages = [stream.Endpoint(eth_phy_description(8)) for _ in LAST_WORD]
        fields, in_frame = ("valid", "data", "last", "error"), Signal()
        self.comb += sink.ready.eq(1), stages[0].connect(source, keep=set(fields))
        for stage, behind in zip(stages, [*stages[1:], sink], strict=True):
            self.sync += [getattr(stage, field).eq(getattr(behind, field)) for field in fields]
        self.sync += If(~in_frame, stages[-1].valid.eq(0))
        self.sync += If(
            sink.valid & ~in_frame & (sink.data == LAST_WORD[-1]),
            in_frame.eq(~sink.last),
            *(
                [
                    stage.valid.eq(~sink.last),
                    stage.data.eq(byte),
                    stage.last.eq(0),
                    stage.error.eq(0),
                ]
                for stage, byte in zip(stages, LAST_WORD, strict=True)
            ),
        ).Elif(sink.valid & sink.last, in_frame.eq(0))


class Mac(LiteXModule):
    """Only the preamble and the conversion of width are left for the wire's 125 MHz."""

    def __init__(self, phy: Any) -> None:
        self.aligner = aligner = ClockDomainsRenamer("eth_rx")(PreambleAligner())
        self.comb += phy.source.connect(aligner.sink)
        aligned = SimpleNamespace(dw=phy.dw, sink=phy.sink, source=aligner.source)
        self.core = LiteEthMACCore(
            aligned, MAC_BITS, with_sys_datapath=True, tx_cdc_buffered=True, rx_cdc_buffered=True
        )
        self.sink, self.source = self.core.sink, self.core.source


class Ethernet(LiteXModule):
    """The core must be in the `sys` domain, and at 32 MHz or more to keep up with the wire."""

    def __init__(self, core: Core, phy: Any, cluster: int, node: int) -> None:
        self.mac = mac = Mac(phy)
        self.narrow = narrow = stream.Converter(128, MAC_BITS)
        self.widen = widen = stream.Converter(MAC_BITS, 128)
        had_error = Signal()
        self.sync += If(mac.source.valid, had_error.eq(mac.source.last & (mac.source.error != 0)))
        self.comb += [
            narrow.sink.valid.eq(core["ethernet_tx_0_valid"]),
            narrow.sink.data.eq(core["ethernet_tx_0_data"]),
            narrow.sink.last.eq(core["ethernet_tx_0_last"]),
            core["ethernet_tx_0_ready"].eq(narrow.sink.ready),
            narrow.source.connect(mac.sink, keep={"valid", "ready", "last", "data"}),
            mac.sink.last_be.eq(narrow.source.last << (MAC_BITS // 8 - 1)),
            mac.source.connect(widen.sink, keep={"valid", "ready", "last", "data"}),
            widen.source.ready.eq(1),
            core["ethernet_rx_0_valid"].eq(widen.source.valid),
            core["ethernet_rx_0_data"].eq(widen.source.data),
            core["ethernet_rx_0_last"].eq(widen.source.last),
            core["ethernet_rx_0_error"].eq(had_error),
        ]

        mhz = core.size.clock_mhz
        cycles, microseconds = Signal(max=mhz), core["station_0_microseconds"]
        self.sync += If(cycles == mhz - 1, cycles.eq(0), microseconds.eq(microseconds + 1)).Else(
            cycles.eq(cycles + 1)
        )
        self.comb += [
            core["station_0_cluster"].eq(cluster),
            core["station_0_node"].eq(node),
            core["station_0_pause_quantum"].eq(-(-PAUSE_QUANTUM_NS * mhz // 1000)),
            core["flush_ready_0"].eq(1),
        ]
