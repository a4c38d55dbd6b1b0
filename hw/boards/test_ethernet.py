"""Shortened preambles, through the aligner and LiteEth's own 32-bit checker."""

import unittest

from liteeth.common import eth_phy_description
from liteeth.mac.preamble import LiteEthMACPreambleChecker
from litex.soc.interconnect import stream
from migen import Module, passive, run_simulation

from ethernet import MAC_BITS, PreambleAligner


class Preambles(unittest.TestCase):
    def test_each_length_gives_the_same_frame(self):
        stages = [
            PreambleAligner(),
            stream.StrideConverter(eth_phy_description(8), eth_phy_description(MAC_BITS)),
            LiteEthMACPreambleChecker(MAC_BITS),
        ]
        top = Module()
        top.submodules += [*stages, stream.Pipeline(*stages)]
        wire, words = stages[0].sink, stages[-1].source
        # A frame may hold the delimiter too.
        frames = [bytes([length, 0x55, 0xD5, 0xD5] * 3) for length in range(7, -1, -1)]
        received = [b""]

        def send():
            for frame in frames:
                on_wire = b"\x55" * frame[0] + b"\xd5" + frame
                for place, byte in enumerate([*on_wire, *[None] * 8]):
                    yield wire.valid.eq(byte is not None)
                    yield wire.data.eq(byte or 0)
                    yield wire.last.eq(place == len(on_wire) - 1)
                    yield

        @passive
        def receive():
            yield words.ready.eq(1)
            while True:
                if (yield words.valid):
                    received[-1] += (yield words.data).to_bytes(4, "little")
                    received.extend([b""] * (yield words.last))
                yield

        run_simulation(top, [send(), receive()])
        self.assertEqual(received, [*frames, b""])


if __name__ == "__main__":
    unittest.main()
