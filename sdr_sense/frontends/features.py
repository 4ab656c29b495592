"""Which feature detectors check each channel, and what a window hears for them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdr_sense.detectors.features import prefix
from sdr_sense.detectors.features.evidence import Detector, View
from sdr_sense.detectors.features.pilot import CHANNEL_HZ, OFFSETS_HZ, Pilot, pilot_hz, search_hz
from sdr_sense.detectors.features.spurs import SpurSearch
from sdr_sense.errors import RunError
from sdr_sense.frontends.listening import look
from sdr_sense.frontends.windowed import Windowed
from sdr_sense.model.channels import Window
from sdr_sense.model.spurs import Spur
from sdr_sense.settings.schema import DetectSettings
from sdr_sense.settings.units import format_hz

_OCCUPIED = 0.95  # of a channel: its edges hold more of the neighbour than of the signal
_PILOT_SHARE_OF_RATE = 0.47  # a line stands over the noise around it even where the filter rolls off
_OFFSETS_SINCE_VERSION = 3  # an earlier recording of spans holds only the blocks that a narrower search took
_SPUR_S = 2.0  # of samples in each window

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ChannelDetectors:
    detectors: dict[str, Detector | None]
    """By name. None for one that cannot hear its feature from this tuning."""
    flattener: prefix.Flattener


def asked_db(settings: DetectSettings, name: str) -> float:
    return {"atsc": settings.atsc_snr_db, "dvb-t": settings.dvb_t_snr_db, "lte": settings.lte_snr_db}[name]


def detectors_for(front: Windowed, window: Window, channel: int, settings: DetectSettings) -> ChannelDetectors:
    center_hz, width_hz = float(front.plan.centers_hz[channel]), float(front.plan.widths_hz[channel])
    low_hz = max(center_hz - _OCCUPIED * width_hz / 2, window.center_hz - front.radio.sample_rate_hz / 2)
    high_hz = min(center_hz + _OCCUPIED * width_hz / 2, window.center_hz + front.radio.sample_rate_hz / 2)
    if channel in front.partly_heard:
        low_hz, high_hz = (
            max(low_hz, window.center_hz - front.flat_hz / 2),
            min(high_hz, window.center_hz + front.flat_hz / 2),
        )
    flattener = prefix.Flattener(View(front.radio.sample_rate_hz, window.center_hz, low_hz, high_hz))
    detectors: dict[str, Detector | None] = {}
    for name in settings.checked:
        if name == "atsc":
            detectors[name] = _pilot(front, flattener.view, channel, settings)
        else:
            forms = prefix.lte() if name == "lte" else prefix.dvb_t(width_hz)
            detectors[name] = prefix.Prefix(flattener, forms, asked_db(settings, name), settings.error_ppm)
    return ChannelDetectors(detectors, flattener)


def _in_view(view: View, middle_hz: float, reach_hz: float) -> bool:
    return abs(middle_hz - view.tuned_hz) + reach_hz <= _PILOT_SHARE_OF_RATE * view.rate_hz


def _pilot(front: Windowed, view: View, channel: int, settings: DetectSettings) -> Pilot | None:
    width_hz, traits = float(front.plan.widths_hz[channel]), front.radio.traits
    place_hz = pilot_hz(float(front.plan.centers_hz[channel]), width_hz)
    session = front.radio.session
    is_dictated = session is not None and session.spans_only and session.version < _OFFSETS_SINCE_VERSION
    offsets_hz = (0.0, 0.0) if is_dictated else OFFSETS_HZ
    if not _in_view(view, *search_hz(place_hz, settings.error_ppm, offsets_hz)):
        _log.warning(
            f"Channel {front.plan.label(channel)} stays unknown: the place of its ATSC pilot, "
            f"{format_hz(round(place_hz, -3))}, lies outside what the radio hears."
        )
        return None
    spurs: Sequence[Spur] = front.effective.calibration.spurs if front.effective else ()
    can_retune = traits.can_tune and (front.isolated_tests or not traits.unbroken)  # a stream must keep its tuning
    noise_hz = max(width_hz, CHANNEL_HZ)
    return Pilot(view, place_hz, noise_hz, settings.atsc_snr_db, settings.error_ppm, spurs, can_retune, offsets_hz)


def measure_spurs(front: Windowed, error_ppm: float, budget_s: float) -> list[Spur]:
    """With the input terminated, the lines that could pass for an ATSC pilot. The budget is of samples."""
    radio, spurs = front.radio, []
    for window in front.windows:
        front.visit(window)
        search, view = (
            SpurSearch(radio.sample_rate_hz, window.center_hz),
            View(radio.sample_rate_hz, window.center_hz, 0, 0),
        )
        segments = int(min(budget_s / len(front.windows), _SPUR_S) * radio.sample_rate_hz / search.size)
        times_s = np.arange(max(1, segments)) * search.size / radio.sample_rate_hz
        blocks = (look(radio, search.size, time_s) for time_s in times_s.tolist())
        if not sum(search.add(block.samples) for block in blocks if not block.flags):
            raise RunError("the samples are too few or unusable for finding spurs; run sdr-sense doctor")
        places_hz = {pilot_hz(front.plan.centers_hz[i], front.plan.widths_hz[i]) for i in window.channels}
        searches_hz = (search_hz(place_hz, error_ppm) for place_hz in sorted(places_hz))
        for middle_hz, reach_hz in (searched for searched in searches_hz if _in_view(view, *searched)):
            found, pilots = search.lines(middle_hz, reach_hz)
            spurs += found
            for line in pilots:
                _log.warning(
                    f"The line at {format_hz(line.hz)} is a real ATSC pilot, and no spur. Terminate the input."
                )
    return spurs
