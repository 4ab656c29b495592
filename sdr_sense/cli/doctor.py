"""``sdr-sense doctor``: checks the way from the libraries to the samples. It never transmits."""

import argparse
import math
import time
from functools import partial
from statistics import median

import numpy as np

from sdr_sense.cli.findings import Findings, findings_saved_to
from sdr_sense.cli.options import settings_layers
from sdr_sense.cli.self_test import check_known_signal, check_sensing
from sdr_sense.dsp.quality import defects
from sdr_sense.errors import RunError
from sdr_sense.frontends.tuning import plan_windows, tune
from sdr_sense.model.channels import Window
from sdr_sense.radios.base import Radio
from sdr_sense.radios.opening import Source, describe_libraries, open_source
from sdr_sense.settings.reading import load_settings
from sdr_sense.settings.units import format_hz, format_rate, format_s, parse_quantity

_PROBE_HZ = 915e6  # in the range of every common radio
_BLOCKS = 8


def main(args: argparse.Namespace) -> None:
    layers = settings_layers(args)
    known_hz = None if args.known is None else parse_quantity("frequency_hz", args.known)
    with findings_saved_to(args.report) as report:
        report.line("libraries", describe_libraries(load_settings(layers).radio.device))
        source = open_source(layers, fallback_center_hz=known_hz or _PROBE_HZ)
        with source.radio as radio:
            _check_radio(report, radio, source)
            if known_hz is not None:
                check_known_signal(report, radio, known_hz, source.plan.narrowest_hz)
        if args.report is not None and not report.failures:
            check_sensing(report, layers, known_hz, known_hz or _PROBE_HZ)
    if report.failures:
        raise RunError(f"{report.failures} check(s) failed")


def _check_radio(report: Findings, radio: Radio, source: Source) -> None:
    """Setting up makes the same checks as a run does, and raises the same errors."""
    band, settings = source.plan, source.settings
    may_hop = settings.sensing.front_end != "digital"
    windows = plan_windows(radio, band, settings.radio, may_hop, features=settings.detect.checked)
    visits = [partial(tune, radio, window.center_hz, band.narrowest_hz) for window in windows]
    radio.choose_gain(settings.radio.gain_db, visits)
    report.line(
        "radio",
        f"{settings.radio.device} at {format_rate(radio.sample_rate_hz)} and {radio.gain_db:g} dB of gain, flat over "
        f"{format_hz(radio.flat_hz)}; the band of {band.describe()} takes "
        f"{len(windows)} window(s)",
    )
    _throughput(report, radio)
    _retuning(report, radio, source, windows)
    _headroom(report, radio, windows)


def _throughput(report: Findings, radio: Radio) -> None:
    count = max(64, int(min(0.05, radio.preview_s()) * radio.sample_rate_hz))
    radio.look(64)
    began_s = time.monotonic()
    spoiled = sum(bool(radio.look(count).flags) for _ in range(_BLOCKS))
    share = _BLOCKS * count / (time.monotonic() - began_s) / radio.sample_rate_hz
    finding = f"{share * radio.sample_rate_hz / 1e6:.3g} MS/s, {share:.0%} of the sample rate"
    finding += f"; {spoiled} of {_BLOCKS} blocks had an overflow or a gap"
    advice = None
    if spoiled:
        advice = "Lower --sample-rate. On a B2xx add num_recv_frames=512; on Ethernet raise net.core.rmem_max."
    elif share < 0.5:
        advice = "The link is slower than the radio, so tests take longer. Lower --sample-rate or lengthen --interval."
    report.line("throughput", finding, advice, fatal=spoiled == _BLOCKS)


def _retuning(report: Findings, radio: Radio, source: Source, windows: list[Window]) -> None:
    block_s = radio.costs([lambda: None]).overhead_s
    if not (radio.traits.can_tune and block_s):  # it takes no time
        return
    centers_hz = [window.center_hz for window in windows]
    if len(centers_hz) == 1:
        centers_hz.append(centers_hz[0] + radio.sample_rate_hz / 2)
    hop_s = radio.costs([partial(tune, radio, hz, source.plan.narrowest_hz) for hz in centers_hz]).overhead_s
    slots = 3 * len(windows)  # tests take at most half of the slots, whose number comes in steps of up to 1.5
    needed_s = slots * ((hop_s if len(windows) > 1 else block_s) + 5e-4)
    advice = None
    if needed_s > source.interval_s:
        advice = f"To visit every window in every interval, give --interval {math.ceil(needed_s * 1e3)}ms."
    report.line("retune", f"{format_s(hop_s)} from a retune to fresh samples; {format_s(block_s)} without one", advice)


def _headroom(report: Findings, radio: Radio, windows: list[Window]) -> None:
    count = max(64, int(min(0.01, radio.preview_s()) * radio.sample_rate_hz))
    peaks, powers, found = [], [], set()
    for window in windows * math.ceil(_BLOCKS / len(windows)):
        radio.tune(window.center_hz)
        samples = radio.look(count).samples
        found.update(defects(samples, radio.traits.clip_level))
        peaks.append(float(np.abs(samples.view(np.float32)).max()))
        powers.append(float(np.var(samples)))
    if found & {"silent", "invalid"}:
        cure = "The samples are constant or not numbers. Raise --gain, and check the radio's power and driver."
        report.line("headroom", "cannot be measured", cure, fatal=True)
        return
    headroom_db, level_db = -20 * math.log10(max(peaks)), 10 * math.log10(median(powers))
    advice = None
    if headroom_db < 6 and math.isfinite(radio.traits.clip_level):
        advice = (
            f"Strong signals clip, or nearly. Try --gain {radio.gain_db - 10 * radio.gain_sign:g}, or an attenuator."
        )
    elif median(powers) < 2 * radio.traits.quantum**2:
        advice = f"The noise is down among the converter's steps. Try --gain {radio.gain_db + 10 * radio.gain_sign:g}."
    finding = f"peaks are {headroom_db:.1f} dB below full scale, and the mean power is {level_db:.1f} dBFS"
    report.line("headroom", finding, advice, fatal="clipped" in found)
