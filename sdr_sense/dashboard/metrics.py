"""The Prometheus metrics."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sdr_sense.dashboard.monitor import STATES, Monitor, View
from sdr_sense.stream.messages import MEMBER_STATES, SensorReport
from sdr_sense.stream.occupancy import BUSY, BUSY_GROUP, IDLE, Grid

_VERDICTS = {IDLE: "idle", BUSY: "busy_alone", BUSY_GROUP: "in_busy_group"}


class Metrics(Collector):
    """Reads the monitor at each scrape, so that the channels of an earlier band leave no series behind."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor

    def collect(self) -> Iterator[Metric]:
        view = self._monitor.view()
        yield GaugeMetricFamily("sdr_sense_up", "1 while the sensor is running and deciding.", view.state == "running")
        states = GaugeMetricFamily("sdr_sense_state", "1 for the present state.", labels=["state"])
        for state in STATES:
            states.add_metric([state], state == view.state)
        yield states
        if view.silence_s is not None:
            yield GaugeMetricFamily("sdr_sense_silence_seconds", "Time since the last message.", view.silence_s)
        yield GaugeMetricFamily("sdr_sense_idle_channels", "Idle in the last interval, if up.", view.now.count(IDLE))
        for name, meaning, count in (
            ("decisions", "Decisions received.", view.health.received),
            ("missed_decisions", "Intervals whose decisions never came.", view.health.missed),
            ("grants", "Grants and renewals received.", view.health.grants),
            ("withdrawals", "Withdrawals received.", view.health.withdrawals),
            ("restarts", "Restarts of the sensor.", view.health.restarts),
            ("malformed_messages", "Messages that could not be used.", view.health.malformed),
        ):
            yield CounterMetricFamily(f"sdr_sense_{name}", meaning, count)
        for name, meaning, label, counts in (
            ("flags", "Decisions received with each flag.", "flag", view.flag_counts),
            ("sensor_events", "The sensor's own counters.", "counter", view.counters),
        ):
            family = CounterMetricFamily(f"sdr_sense_{name}", meaning, labels=[label])
            for word, count in counts.items():
                family.add_metric([word], count)
            yield family
        if view.sensors:
            yield from _sensor_metrics(view.sensors)
        if view.grid is not None:
            yield from _channel_metrics(view, view.grid)


def _sensor_metrics(sensors: list[SensorReport]) -> Iterator[Metric]:
    labels = ["endpoint", "sensor_id"]
    states = GaugeMetricFamily("sdr_sense_sensor_state", "1 for a fused sensor's state.", labels=[*labels, "state"])
    ages = GaugeMetricFamily("sdr_sense_sensor_age_seconds", "Time since its last message.", labels=labels)
    offsets = GaugeMetricFamily("sdr_sense_sensor_clock_offset_seconds", "How far its clock is ahead.", labels=labels)
    for sensor in sensors:
        values = [sensor.endpoint, sensor.sensor_id or ""]
        for state in MEMBER_STATES:
            states.add_metric([*values, state], state == sensor.state)
        for family, value in (ages, sensor.age_s), (offsets, sensor.clock_offset_s):
            if value is not None:
                family.add_metric(values, value)
    yield from (states, ages, offsets)


def _channel_metrics(view: View, grid: Grid) -> Iterator[Metric]:
    yield GaugeMetricFamily("sdr_sense_channels", "Channels in the band.", grid.channels)
    yield CounterMetricFamily("sdr_sense_band_intervals", "Decisions received on this band.", view.intervals)
    labels = ["channel", "center_hz", "name"]
    looks = CounterMetricFamily("sdr_sense_channel_looks", "Intervals with a test of the channel.", labels=labels)
    verdicts = CounterMetricFamily("sdr_sense_channel_verdicts", "Intervals by verdict.", labels=[*labels, "verdict"])
    withdrawn = CounterMetricFamily("sdr_sense_channel_withdrawn", "Grants that were taken back.", labels=labels)
    seconds = CounterMetricFamily("sdr_sense_channel_seconds", "Time by its kind.", labels=[*labels, "kind"])
    for channel in range(grid.channels):
        values = [str(channel), f"{grid.centers_hz[channel]:.0f}", grid.name(channel)]
        looks.add_metric(values, view.looked[channel])
        withdrawn.add_metric(values, view.withdrawn[channel])
        for verdict, word in _VERDICTS.items():
            verdicts.add_metric([*values, word], view.counts[verdict][channel])
        for kind in "known", "busy", "granted":
            seconds.add_metric([*values, kind], view.times[f"{kind}_s"][channel])
    yield seconds
    yield looks
    yield verdicts
    yield withdrawn
