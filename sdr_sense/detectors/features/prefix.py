"""The cyclic prefix of OFDM: each symbol starts with a copy of its last G samples, which come again L samples later.

So x[n + L] conj(x[n]) has a mean of snr / (1 + snr) during G of every L + G samples, and none otherwise. The products
are summed over a guard's length at each place in the symbol period, and over all symbols. A receiver's spurs correlate
at every place alike, so the mean over the places is taken out. What is left, z, is complex Gaussian with unit variance,
and has the amplitude a and an unknown phase at the right place:

    L = ln I0(2 a |z|) - a^2,    a = snr / (1 + snr) sqrt(N g (1 - g))

for N independent samples and g = G / (L + G). A tuning error only turns the phase.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import i0e

from sdr_sense.detectors.features.evidence import LADDER_DB, MISSES, Verdict, View, judge, log_mean_exp
from sdr_sense.dsp.flatten import Flattened, flatten
from sdr_sense.dsp.lags import RUN, LagSums, lag_sums
from sdr_sense.jit import Floats, Samples
from sdr_sense.settings.units import from_db

_PLACES_IN_GUARD = 4
_AMPLITUDE = 6.0  # with this a, noise gives a verdict after one block 99 times in 100
_FEWEST_SYMBOLS = 3
_SHORTEST_S = 0.01  # that is asked for: a whole frame of LTE, whose carrier may pause for half of it
_DVB_T_WIDTHS_HZ = 6e6, 7e6, 8e6
_DVB_T_STEP = 7 / 8  # its samples last so long, over the channel's width
_DVB_T_EFFICIENCY = 0.85  # after the steps between places, a fractional lag and the clock's drift
_LTE_USEFUL_S, _LTE_SLOT_S = 1 / 15e3, 5e-4


class Form(NamedTuple):
    """One way in which a standard shapes its symbols."""

    useful_s: float
    guard_s: float
    period_s: float
    efficiency: float
    """The share of the signal's mean power that a prefix is taken to correlate with."""
    starts_s: tuple[float, ...] = (0.0,)
    """Of the prefixes in one period."""

    @property
    def duty(self) -> float:
        return len(self.starts_s) * self.guard_s / self.period_s


def dvb_t(channel_hz: float) -> list[Form]:
    """2k and 8k with every guard, for each width that the channel has room for. A narrower one may be part of any."""
    widths_hz = [hz for hz in _DVB_T_WIDTHS_HZ if hz <= 1.05 * channel_hz] or _DVB_T_WIDTHS_HZ
    usefuls_s = [size * _DVB_T_STEP / hz for hz in widths_hz for size in (2048, 8192)]
    return [
        Form(useful_s, useful_s / part, useful_s * (1 + 1 / part), _DVB_T_EFFICIENCY)
        for useful_s in usefuls_s
        for part in (4, 8, 16, 32)
    ]


def lte() -> list[Form]:
    """A cell under load sends in all seven symbols of a slot, and an idle one only in the first and the fifth.

    Efficiencies are what recordings of real cells leave, with their echoes and their neighbours.
    """
    guard_s, symbol_s = _LTE_USEFUL_S / 14, _LTE_SLOT_S / 7
    loaded = Form(_LTE_USEFUL_S, guard_s, symbol_s, 0.45)
    idle = Form(_LTE_USEFUL_S, guard_s, _LTE_SLOT_S, 0.8, starts_s=(0.0, 4 * symbol_s))
    extended_prefix = Form(_LTE_USEFUL_S, _LTE_USEFUL_S / 4, _LTE_SLOT_S / 6, 0.3)
    return [loaded, idle, extended_prefix]


class Flattener:
    """Lets the detectors of one channel share the work on a block."""

    def __init__(self, view: View) -> None:
        self.view = view
        self._block: Samples | None = None

    def flattened(self, samples: Samples) -> Flattened:
        if samples is not self._block:
            low_hz, high_hz = self.view.low_hz - self.view.tuned_hz, self.view.high_hz - self.view.tuned_hz
            self._block, self._result = samples, flatten(samples, self.view.rate_hz, low_hz, high_hz)
        return self._result

    def forget(self) -> None:
        self._block = None
        self._result = Flattened(np.empty(0, np.complex64), 0.0, 0.0)


class Prefix:
    second_tuning_hz = None

    def __init__(self, flattener: Flattener, forms: Sequence[Form], snr_db: float, error_ppm: float) -> None:
        self._flattener, self._forms, self._snr_db = flattener, forms, snr_db
        snrs = from_db(snr_db) * 10 ** (LADDER_DB / 10)
        self._correlations: Floats = snrs / (1 + snrs)
        faintest = min(form.efficiency**2 * form.duty * (1 - form.duty) for form in forms)
        independent = (_AMPLITUDE / float(self._correlations[-1])) ** 2 / faintest
        self.needed_s = max(_SHORTEST_S, independent / (flattener.view.high_hz - flattener.view.low_hz))
        self.shortest_s = (_FEWEST_SYMBOLS + 2) * max(form.period_s for form in self._forms)
        # Within a block the clock may drift by the step between two places.
        self.longest_s = min(form.guard_s for form in self._forms) / _PLACES_IN_GUARD / (1e-6 * max(error_ppm, 1.0))
        self._ratios = np.zeros((len(LADDER_DB), len(self._forms)))

    def hear(self, samples: Samples, misses: float = MISSES) -> Verdict | None:
        flat = self._flattener.flattened(samples)
        useful_s, sums = 0.0, None
        for column, form in enumerate(self._forms):
            if sums is None or form.useful_s != useful_s:
                useful_s, sums = form.useful_s, lag_sums(flat.samples, form.useful_s * flat.rate_hz)
            self._ratios[:, column] += self._log_ratios(sums, flat, form)
        verdict = judge(self._ratios, self._snr_db, misses)
        if verdict is not None:
            self._ratios[:] = 0
        return verdict

    def _log_ratios(self, sums: LagSums, flat: Flattened, form: Form) -> Floats:
        period, guard = form.period_s * flat.rate_hz / RUN, form.guard_s * flat.rate_hz / RUN
        symbols = int((len(sums.running) - 2 - guard) / period)
        if symbols < 1 or not 0 < sums.mean_square < math.inf:
            return np.zeros(len(LADDER_DB))
        places = round(_PLACES_IN_GUARD * form.period_s / form.guard_s)
        starts = np.rint(np.arange(symbols * places) * (period / places)).astype(np.int64)
        length = max(1, round(guard))
        single = (sums.running[starts + length] - sums.running[starts]).reshape(symbols, places).sum(axis=0)
        folded = np.sum([np.roll(single, -round(places * s / form.period_s)) for s in form.starts_s], axis=0)
        prefixes = symbols * len(form.starts_s)
        products = prefixes * length * RUN
        z = np.abs(folded - folded.mean()) / math.sqrt(sums.mean_square * products / flat.share * (1 - form.duty))
        useful = prefixes * min(guard, guard**2 / length) * RUN  # a run may be longer than a narrow channel's guard
        a = form.efficiency * self._correlations[:, None] * math.sqrt(useful * flat.share * (1 - form.duty))
        return log_mean_exp(np.log(i0e(2 * a * z)) + 2 * a * z - a**2)
