"""Spectra in the CSV of ``rtl_power``: date, time, lowest Hz, highest Hz, step in Hz, samples, and each bin's dB."""

import math
import re
import time
from collections.abc import Sequence

import numpy as np

from sdr_sense.engine.sinks import AppendedFile
from sdr_sense.jit import Floats
from sdr_sense.radios.clock import Clock
from sdr_sense.stream.messages import Trace

_LINE_START = re.compile(rb"\d{4}-\d\d-\d\d, ")
_ROUNDING = 1e-9


class SpectrumCsv:
    """One sweep for each period of stream time. It has a line for each unbroken run of bins that were measured."""

    def __init__(self, path: str, period_s: float, clock: Clock) -> None:
        self._file = AppendedFile(path, _LINE_START.match, "a CSV of spectra; give --spectrum-csv", clock)
        self._period_s, self._zero_unix_s, self._number = period_s, 0.0, 0
        self._traces: Sequence[Trace] = ()
        self._sums: list[Floats] = []
        """For each trace, the rows: power times intervals, and intervals."""

    def start(self, zero_unix_s: float) -> None:
        self._zero_unix_s = zero_unix_s

    def is_due(self, time_s: float) -> bool:
        """Whether the open period has ended by then."""
        return self._period_of(time_s) > self._number

    def add(self, traces: Sequence[Trace], intervals: int, end_s: float) -> None:
        """Take the mean spectrum of some intervals, of which the last ends at a time."""
        self._traces = traces
        self._sums = self._sums or [np.zeros((2, len(trace.power_db))) for trace in traces]
        for trace, sums in zip(traces, self._sums, strict=True):
            powers = 10 ** (np.array(trace.power_db, np.float64) / 10)
            is_measured = powers > 0
            sums += intervals * np.array([np.where(is_measured, powers, 0.0), is_measured])
        if self.is_due(end_s):
            self._write()
            self._number = self._period_of(end_s)

    def close(self) -> None:
        try:
            self._write()
        finally:
            self._file.close()

    def _period_of(self, time_s: float) -> int:
        return math.floor(time_s / self._period_s + _ROUNDING)

    def _write(self) -> None:
        """As with ``rtl_power``, the time is local and in whole seconds. It is the period's start."""
        stamp = time.strftime("%Y-%m-%d, %H:%M:%S", time.localtime(self._zero_unix_s + self._number * self._period_s))
        lines, all_sums, self._sums = [], self._sums, []
        for trace, (totals, counts) in zip(self._traces, all_sums, strict=False):
            changes = np.flatnonzero(np.diff(counts > 0, prepend=False, append=False))
            for first, end in changes.reshape(-1, 2).tolist():
                low_hz, high_hz = (trace.first_hz + (edge - 0.5) * trace.bin_hz for edge in (first, end))
                levels_db = 10 * np.log10(totals[first:end] / counts[first:end])
                place = f"{low_hz:.0f}, {high_hz:.0f}, {trace.bin_hz:.2f}, {counts[first:end].min():.0f}"
                lines.append(f"{stamp}, {place}, {', '.join(map('{:.2f}'.format, levels_db.tolist()))}\n")
        if lines:
            self._file.write("".join(lines).encode())
