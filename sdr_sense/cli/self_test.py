"""The checks of ``doctor`` that follow a signal from the antenna to a decision. They never transmit."""

import math
from collections.abc import Sequence

import numpy as np

from sdr_sense.cli.findings import Findings
from sdr_sense.engine.loop import Engine
from sdr_sense.frontends.tuning import tune
from sdr_sense.radios.base import Radio
from sdr_sense.radios.opening import open_source
from sdr_sense.settings.reading import Table, nest
from sdr_sense.settings.units import format_hz

_HEARD_DB = 6.0
_LOOK_S, _MOST_SAMPLES = 0.02, 1 << 18
_INTERVALS = 20


def check_known_signal(report: Findings, radio: Radio, known_hz: float, width_hz: float) -> None:
    """It must show in its place with the tuning on either side, which a wrong rate, tuning or sign of Q prevents."""
    offset_hz = radio.flat_hz / 4
    width_hz = min(width_hz, offset_hz)
    levels_db = [_over_the_rest_db(radio, known_hz, side * offset_hz, width_hz) for side in (1, -1)]
    finding = (
        f"{format_hz(known_hz)} stands {levels_db[0]:.0f} and {levels_db[1]:.0f} dB over the band from two tunings"
    )
    advice = "Check the antenna and the frequency. If the signal is there, the radio does not hear what it says."
    report.line("known", finding, None if all(db >= _HEARD_DB for db in levels_db) else advice, fatal=True)


def _over_the_rest_db(radio: Radio, known_hz: float, offset_hz: float, width_hz: float) -> float:
    tune(radio, known_hz - offset_hz, width_hz)
    samples = radio.look(min(round(_LOOK_S * radio.sample_rate_hz), _MOST_SAMPLES)).samples
    powers = np.abs(np.fft.fft(samples * np.hanning(len(samples)))) ** 2
    frequencies_hz = np.fft.fftfreq(len(samples), 1 / radio.sample_rate_hz)
    signal = powers[np.abs(frequencies_hz - offset_hz) <= width_hz / 2].mean()
    noise = np.median(powers[np.abs(frequencies_hz) <= radio.flat_hz / 2]) / math.log(2)  # the mean of such noise
    return 10 * math.log10(signal / noise) if signal > 0 < noise else math.nan


def check_sensing(report: Findings, layers: Sequence[Table], known_hz: float | None, fallback_hz: float) -> None:
    """A short run with the filter bank, which publishes and stores nothing."""
    quietly = {
        "sensing": {"front_end": "filterbank"},
        "stream": {"publish": "none", "gnuradio": None, "claims": None},
        "run": {"record": None, "events": None, "history": None},
    }
    layers = [*layers, quietly, nest("run.intervals", _INTERVALS)]
    with Engine(open_source(layers, fallback_center_hz=fallback_hz)) as engine:
        decisions = list(engine.decisions())
        plan, counters = engine.source.plan, engine.counters
    known = set() if known_hz is None else set(np.flatnonzero(abs(plan.centers_hz - known_hz) <= plan.widths_hz / 2))
    advice, is_wrong = None, any(known.intersection(decision.idle) for decision in decisions)
    if is_wrong:
        advice = "The known signal's channel was called idle. If the signal never paused, please report this."
    elif not counters["idle"]:
        advice = "No channel was ever idle. The counts and warnings say why."
    report.line("sensing", ", ".join(f"{name} {count}" for name, count in counters.items() if count), advice, is_wrong)
