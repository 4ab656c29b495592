"""Measuring how soon a change of the tones shows at the mixer's output. Tones fold noise, and silence does not."""

import math
import time
from collections.abc import Callable
from statistics import median

import numpy as np

from sdr_sense.dsp.fold import Fold
from sdr_sense.frontends.listening import look
from sdr_sense.jit import Ints, Samples
from sdr_sense.model.costs import Costs
from sdr_sense.policies.plan import pack
from sdr_sense.radios.base import Radio

_LONGEST_DELAY_S = 0.08
_CHANGES = 32, 64, 128, 256, 512  # in samples of the receiver, whose filters are most of the delay
_TRIALS = 32  # bursts for each length of a change
_CONTRAST = 2.0  # of tones over silence: with less, nothing can be told
_LEFT_OVER = 0.1  # of the tones' energy, in the silence after them: less than one of a short test's samples


def tone_delay_s(radio: Radio, fold: Fold, send: Callable[[Ints], None], tones: Ints) -> float:
    """Switch the tones on and off, and see for how long the mixer's output lags behind. Adds half as margin."""
    rate_hz = radio.sample_rate_hz
    bins = max(16, int(min(_LONGEST_DELAY_S * rate_hz, 1 << 19)) // fold.stride)
    traces = []
    for playing in (tones, tones[:0], tones):
        send(playing)
        block = look(radio, fold.lead + bins * fold.stride, 0.0)
        if not block.flags:
            traces.append(fold.energies(block.samples, pack([[0]] * bins), np.ones(1)))
    if len(traces) < 3:
        return 0.0
    off, on = traces[1], traces[2]
    low, high = float(np.median(off[bins // 2 :])), float(np.quantile(on[bins // 2 :], 0.1))
    middle = math.sqrt(low * high)
    lag = max(np.argmax(off < middle), np.argmax(on > middle)) if high > 2 * low else 0
    return float(1.5 * lag * fold.stride / rate_hz)


def burst_costs(radio: Radio, fold: Fold, waveform: Samples) -> Costs | None:
    """What tests cost if they share a burst. None unless the samples prove that each gets its own tones alone.

    Each burst has tones, silence and silence. The first silence must read like the second. The change that
    is allowed for is twice the least with which it does.
    """
    count, rate_hz = fold.lead + fold.stride, radio.sample_rate_hz
    waveforms = [waveform, np.zeros_like(waveform), np.zeros_like(waveform)]
    for change in _CHANGES:
        energies, times_s = [], []
        for _ in range(_TRIALS):
            radio.clock.check_stop()
            began_s = time.monotonic()
            block = radio.receive_each(waveforms, count, change / rate_hz, radio.clock.now_s())
            times_s.append(time.monotonic() - began_s - len(waveforms) * (change + count) / rate_hz)
            rows = () if block.flags else block.samples.reshape(-1, count)
            energies += [fold.energies(row, pack([[0]]), np.ones(1))[0] for row in rows]
        if 2 * len(energies) < _TRIALS * len(waveforms):
            continue
        on, first_off, second_off = np.median(np.reshape(energies, (-1, 3)), axis=0)
        if on > _CONTRAST * second_off and first_off - second_off < _LEFT_OVER * (on - second_off):
            return Costs(round(max(median(times_s), 1e-5), 5), change_s=2 * change / rate_hz)
    return None
