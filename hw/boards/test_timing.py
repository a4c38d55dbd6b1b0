"""Made-up timing reports, in the layout of Vivado's."""

import unittest

import timing
from tools import Failure


def report(setup, hold, pulse):
    """Each argument is a worst slack, and how many endpoints fail."""
    row = "".join(
        f"{slack:10} {slack * count:10} {count:10} 30000" for slack, count in (setup, hold, pulse)
    )
    return f"    WNS(ns)      TNS(ns)  ...\n    -------      -------\n{row}\n\nTiming constraints are not met."


class Reports(unittest.TestCase):
    def test_a_clean_report_and_the_known_miss_pass(self):
        self.assertIsNone(timing.check("All user specified timing constraints are met."))
        self.assertIn("42 ps", timing.check(report((0.2, 0), (0.01, 0), (-0.042, 1))))

    def test_all_else_fails(self):
        met, known = (0.1, 0), (-0.042, 1)
        for text in [
            report((-0.001, 1), met, known),
            report(met, (-0.001, 1), known),
            report(met, met, (-0.042, 2)),
            report(met, met, (-0.3, 1)),
            report(met, met, met),
            "",
        ]:
            self.assertRaises(Failure, timing.check, text)


if __name__ == "__main__":
    unittest.main()
