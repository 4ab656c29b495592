"""The rows of the page's waterfall. Each is a spectrum with the verdicts of the intervals that it covers."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from msgspec import Struct

from sdr_sense.stream.messages import ROW_STEP_DB, VOIDING_FLAGS, Decision, Grant, Rows, Spectrum, Trace, Withdrawal
from sdr_sense.stream.occupancy import IDLE, UNKNOWN, Grid

FRAMES = 1000
"""Two minutes of them."""
STEP_DB = ROW_STEP_DB
_FINE_FRAMES = 50  # that keep their rows: at a greater depth, a row is far thinner than a pixel
_MOST_FINE_BYTES = 1 << 17
_MOST_BINS = 1 << 14
_MOST_ROWS = 64  # intervals in one frame: a run that goes flat out has more
_LEAST_S = 0.12
_NO_SPECTRUM_S = 3.0  # or three intervals: then the levels come from the tests
_UNDER_DB = 20.0  # how far below the lowest floor a level can be told
_VETO_CODES = {
    "atsc": "A",
    "dvb-t": "D",
    "lte": "T",
    "lora": "O",
    "held": "H",
    "floor_doubtful": "F",
    "low_gain": "C",
    "listening": "L",
    "sensor_missing": "M",
    "recheck": "R",
    "quiet_period": "Q",
    "unheard": "U",
    "unneeded": "N",
}
_WITHDRAWAL_CODES = _VETO_CODES | {"signal": "W", "sensor_missing": "m", "masked": "k", "untested": UNKNOWN}
_SAMPLES_LOST, _BAD_SAMPLES, _OTHER_VETO, _GRANTED_AGAIN = "w", "X", "V", "i"
_NOTABLE = "WwmkBADTOHGXFCLMRUVQN?iI"
"""The codes, from the one that a frame shows first."""


class Piece(Struct):
    """Levels in steps over the frame's base, plus 1. A zero was not measured."""

    first_hz: float
    bin_hz: float
    levels: bytes


class Frame(Struct):
    end_s: float
    """By the dashboard's own clock."""
    length_s: float
    base_db: float
    pieces: list[Piece]
    reasons: str
    """For each channel, the code of the most notable thing that happened to it."""
    granted: str
    """For each channel, a digit: the ninths of the frame's decisions that granted it and were not withdrawn."""
    rows: Rows | None = None


def marked(codes: str, channels: Iterable[int], code: str) -> str:
    """One code for each channel, with another for some."""
    changed = set(channels)
    return "".join(code if channel in changed else old for channel, old in enumerate(codes))


def reasons_of(decision: Decision, verdicts: str) -> str:
    """The verdicts, with a code for the cause in place of "unknown" where there is one."""
    is_void = not VOIDING_FLAGS.isdisjoint(decision.flags) or ("clipped" in decision.flags and not decision.idle)
    codes = list(verdicts.replace(UNKNOWN, _BAD_SAMPLES) if is_void else verdicts)
    for reason, channels in decision.vetoes.items():
        for channel in channels:
            if channel < len(codes) and codes[channel] == UNKNOWN:
                codes[channel] = _VETO_CODES.get(reason, _OTHER_VETO)
    return "".join(codes)


class Waterfall:
    """For one grid."""

    def __init__(self, grid: Grid, now_s: float) -> None:
        self._grid = grid
        self.count = 0
        """The frames so far."""
        self.traces: list[Trace] = []
        """The newest spectrum."""
        self.is_over_noise = False
        """Whether levels count from the noise, because the stream has no spectrum."""
        self.reasons = ""
        """Of the newest decision."""
        self._frames: deque[Frame] = deque(maxlen=FRAMES)
        self._rows: deque[str] = deque(maxlen=_MOST_ROWS)
        self._decision: Decision | None = None
        self._opened_s = self._spectrum_s = now_s

    def since(self, count: int) -> list[Frame]:
        fresh = max(0, min(self.count - count, len(self._frames)))
        return list(islice(self._frames, len(self._frames) - fresh, None))

    def add_decision(self, decision: Decision, verdicts: str, now_s: float) -> None:
        last, patience_s = self._decision, max(_NO_SPECTRUM_S, 3 * (decision.end_s - decision.start_s))
        if last is not None and now_s > max(self._spectrum_s + patience_s, self._opened_s + _LEAST_S):
            self._close(list(_traces_of_tests(last, self._grid)), now_s, is_over_noise=True)
        self._decision, self.reasons = decision, reasons_of(decision, verdicts)
        self._rows.append(self.reasons)

    def withdraw(self, withdrawal: Withdrawal) -> None:
        """Of the newest decision."""
        code = _WITHDRAWAL_CODES.get(withdrawal.reason, _SAMPLES_LOST)
        row = self._rows.pop() if self._rows else self.reasons
        self._rows.append(marked(row, withdrawal.channels, code))
        self.reasons = marked(self.reasons, withdrawal.channels, code)

    def grant(self, grant: Grant) -> None:
        """After the newest decision. The frame keeps what had happened to its channels before."""
        again = [channel for channel in grant.channels if self.reasons[channel : channel + 1] != IDLE]
        self.reasons = marked(self.reasons, again, _GRANTED_AGAIN)

    def add_spectrum(self, spectrum: Spectrum, now_s: float) -> None:
        """Raises ValueError if it makes no sense."""
        traces = spectrum.details or [Trace(**{name: getattr(spectrum, name) for name in Trace.__struct_fields__})]
        if sum(len(trace.power_db) + 1 for trace in traces) > _MOST_BINS or not all(map(_is_sound, traces)):
            raise ValueError("the spectrum is too large, or its lists differ in length")
        if spectrum.rows is not None and not _are_sound(spectrum.rows):
            raise ValueError("the spectrum's rows are too large, or differ in length")
        self._spectrum_s = now_s
        if self.reasons:
            self._close(traces, now_s, is_over_noise=False, rows=spectrum.rows)

    def _close(self, traces: list[Trace], now_s: float, is_over_noise: bool, rows: Rows | None = None) -> None:
        if is_over_noise != self.is_over_noise:  # the two kinds of level cannot share a scale
            self._frames.clear()
        self.traces, self.is_over_noise = traces, is_over_noise
        columns = ["".join(column) for column in zip(*(self._rows or [self.reasons]), strict=True)]
        known_db = [db for trace in traces for db in trace.floor_db or trace.power_db if db is not None]
        base_db = min(known_db, default=-140.0) - _UNDER_DB
        self._frames.append(
            Frame(
                end_s=now_s,
                length_s=now_s - self._opened_s,
                base_db=base_db,
                pieces=[Piece(t.first_hz, t.bin_hz, _steps(t.peak_db or t.power_db, base_db)) for t in traces],
                reasons="".join(min(column, key=_NOTABLE.index) for column in columns),
                granted="".join(str(round(9 * column.count(IDLE) / len(column))) for column in columns),
                rows=rows,
            )
        )
        if len(self._frames) > _FINE_FRAMES:
            self._frames[-_FINE_FRAMES - 1].rows = None
        self.count, self._opened_s = self.count + 1, now_s
        self._rows.clear()


def _is_sound(trace: Trace) -> bool:
    lengths = {len(trace.power_db), len(trace.floor_db), len(trace.peak_db or trace.power_db)}
    return len(lengths) == 1 and trace.bin_hz > 0


def _are_sound(rows: Rows) -> bool:
    is_small = sum(len(row) + 1 for row in rows.levels) <= _MOST_FINE_BYTES
    return is_small and len(set(map(len, rows.levels))) <= 1 and rows.bin_hz > 0


def _steps(levels_db: Sequence[float | None], base_db: float) -> bytes:
    return bytes(0 if db is None else int(min(255.0, max(1.0, 1.5 + (db - base_db) / STEP_DB))) for db in levels_db)


def _traces_of_tests(decision: Decision, grid: Grid) -> Iterator[Trace]:
    """A loud group's energy says nothing of any one channel."""
    levels_db: list[float | None] = [None] * grid.channels
    for test in decision.tests:
        if test.energy > 0 < test.noise and (len(test.channels) == 1 or test.energy < test.threshold):
            for channel in filter(lambda channel: channel < grid.channels, test.channels):
                levels_db[channel] = round(10 * (math.log10(test.energy) - math.log10(test.noise)), 1)
    floors_db: list[float | None] = [0.0] * grid.channels
    for first, end in [(0, grid.channels)] if grid.is_even else ((i, i + 1) for i in range(grid.channels)):
        yield Trace(
            first_hz=grid.centers_hz[first],
            bin_hz=grid.widths_hz[first],
            power_db=levels_db[first:end],
            floor_db=floors_db[first:end],
        )
