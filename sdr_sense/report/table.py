"""The rows of the occupancy CSV."""

from collections.abc import Iterator, Sequence

from sdr_sense.stream.occupancy import BUSY, BUSY_GROUP, IDLE, UNKNOWN, Occupancy


def occupancy_records(bands: Sequence[Occupancy]) -> Iterator[dict[str, object]]:
    """One record for each channel of each band. Occupancy is a range, since a busy group hides who was busy."""
    for number, band in enumerate(bands, 1):
        for channel in range(band.grid.channels):
            idle, busy, in_group = (band.counts[verdict][channel] for verdict in (IDLE, BUSY, BUSY_GROUP))
            decided = idle + busy + in_group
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
                "occupancy_min": round(busy / decided, 6) if decided else None,
                "occupancy_max": round((busy + in_group) / decided, 6) if decided else None,
                "withdrawn": band.withdrawn[channel],
            }
