"""The rows of the occupancy CSV."""

from collections.abc import Iterator, Sequence

from sdr_sense.stream.occupancy import BUSY, BUSY_GROUP, IDLE, UNKNOWN, Occupancy

_PLACES = 6


def occupancy_records(bands: Sequence[Occupancy]) -> Iterator[dict[str, object]]:
    """One record for each channel of each band. Occupancy is a share of time. A busy group makes a range of it."""
    for number, band in enumerate(bands, 1):
        times = band.times()
        for channel in range(band.grid.channels):
            idle, busy, in_group = (band.counts[verdict][channel] for verdict in (IDLE, BUSY, BUSY_GROUP))
            known_s, busy_s, group_s = times.known_s[channel], times.busy_s[channel], times.group_s[channel]
            yield {
                "band": number,
                "sensor_id": band.grid.sensor_id,
                "channel": channel,
                "name": band.grid.name(channel),
                "center_hz": band.grid.centers_hz[channel],
                "width_hz": band.grid.widths_hz[channel],
                "intervals": band.intervals,
                "looked": band.looked[channel],
                "idle": idle,
                "busy_alone": busy,
                "in_busy_group": in_group,
                "unknown": band.counts[UNKNOWN][channel],
                "occupancy_min": _share(busy_s, known_s + group_s),
                "occupancy_max": _share(busy_s + group_s, known_s + group_s),
                "withdrawn": band.withdrawn[channel],
                "length_s": round(times.length_s, _PLACES),
                "known_s": round(known_s, _PLACES),
                "busy_s": round(busy_s, _PLACES),
                "granted_s": round(times.granted_s[channel], _PLACES),
                "occupancy": _share(busy_s, known_s),
            }


def _share(part_s: float, whole_s: float) -> float | None:
    return round(part_s / whole_s, _PLACES) if round(whole_s, 2 * _PLACES) else None
