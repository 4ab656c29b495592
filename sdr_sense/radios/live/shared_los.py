"""Placing one LO for several windows, so that a hop between them takes only the radio's digital tuner."""

from collections.abc import Sequence

import numpy as np

from sdr_sense.model.channels import ChannelPlan, Window


def shared_los_hz(plan: ChannelPlan, windows: Sequence[Window], span_hz: float) -> dict[float, float]:
    """By a window's centre, its LO. The analog filter passes ``span_hz`` around that. A lone window is left out.

    An LO has a spike that must be notched out, so it goes on a channel's edge, where no other channel lies.
    """
    edges_hz = np.unique([plan.lows_hz, plan.highs_hz])
    margin_hz = 1e-3 * plan.narrowest_hz
    is_inside = [((plan.lows_hz + margin_hz < hz) & (hz < plan.highs_hz - margin_hz)).any() for hz in edges_hz.tolist()]
    places_hz = edges_hz[np.logical_not(is_inside)]

    def lo_for(run: Sequence[Window]) -> float | None:
        channels = [channel for window in run for channel in window.channels]
        reaches_hz = np.maximum(places_hz - plan.lows_hz[channels].min(), plan.highs_hz[channels].max() - places_hz)
        return float(places_hz[np.argmin(reaches_hz)]) if reaches_hz.min() <= span_hz / 2 else None

    runs: list[list[Window]] = []
    for window in sorted(windows, key=lambda window: window.center_hz):
        if runs and lo_for([*runs[-1], window]) is not None:
            runs[-1].append(window)
        else:
            runs.append([window])
    return {window.center_hz: lo_for(run) or 0.0 for run in runs if len(run) > 1 for window in run}
