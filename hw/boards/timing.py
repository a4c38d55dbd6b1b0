"""Judges Vivado's timing report."""

import re

from tools import Failure

# Vivado finds one pulse about 40 ps too narrow inside the 7-series PCIe block, in every design that
# has it. LiteX's own boards ship with that.
MAX_PULSE_MISS_NS = 0.05


def check(report: str) -> str | None:
    """Raises `Failure` unless timing is met. Returns a note if it has let the known miss pass."""
    if "All user specified timing constraints are met" in report:
        return None
    # The first such table is the whole design's: setup, hold and pulse width, with four columns each.
    table = re.search(r"^ *WNS\(ns\).*\n[ -]+\n(.*)", report, re.MULTILINE)
    try:
        figures = [float(figure) for figure in table[1].split()] if table else []
    except ValueError:
        figures = []
    if len(figures) != 12:
        raise Failure("timing is not met, or the report has no summary")
    setup, hold, pulse = figures[2::4]
    if setup or hold:
        raise Failure(f"timing is not met at {setup:.0f} setup and {hold:.0f} hold endpoints")
    miss_ns = -figures[8]
    if pulse != 1 or miss_ns > MAX_PULSE_MISS_NS:
        raise Failure("timing is not met, though setup and hold are")
    return f"one pulse is {1000 * miss_ns:.0f} ps too narrow. Check that it is in the PCIe block"
