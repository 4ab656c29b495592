"""The feature detectors on one channel of a 10 MS/s stream."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import Report, median_s, on_core
from sdr_sense.detectors.features import prefix
from sdr_sense.detectors.features.evidence import Detector, View
from sdr_sense.detectors.features.pilot import Pilot, pilot_hz
from sdr_sense.jit import Samples

RATE_HZ, CENTER_HZ = 10e6, 602e6


def run(report: Report, _folder: Path) -> None:
    view = View(RATE_HZ, CENTER_HZ, CENTER_HZ - 3.8e6, CENTER_HZ + 3.8e6)
    flattener = prefix.Flattener(view)
    detectors: dict[str, Detector] = {
        "dvb-t, 8 MHz, all 24 modes": prefix.Prefix(flattener, prefix.dvb_t(8e6), -12.0, 20.0),
        "lte, 8 MHz": prefix.Prefix(flattener, prefix.lte(), -10.0, 20.0),
        "atsc": Pilot(view, pilot_hz(CENTER_HZ, 6e6), 6e6, -21.0, 20.0, (), can_retune=False),
    }

    def check(detector: Detector, samples: Samples) -> None:
        detector.hear(samples)
        flattener.forget()

    with on_core(0):
        for name, detector in detectors.items():
            count = round(detector.needed_s * RATE_HZ)
            samples = np.random.default_rng(0).standard_normal(2 * count, np.float32).view(np.complex64)
            speed = detector.needed_s / median_s(partial(check, detector, samples))
            report.figure(
                name, f"{speed:.1f}x real time, in blocks of {1e3 * detector.needed_s:.0f} ms", "1x", speed >= 1
            )
