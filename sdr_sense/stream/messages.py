"""The messages on the wire: a topic frame, then UTF-8 JSON."""

from typing import Annotated, Any, Literal, get_args

import msgspec

from sdr_sense.errors import InputError

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5556"
AIRTIME_TOPIC = b"airtime"
CLAIM_TOPIC = b"claim"
DECISION_TOPIC = b"decision"
GRANT_TOPIC = b"grant"
PLAN_DECISION_TOPIC = b"plan-decision"
SPECTRUM_TOPIC = b"spectrum"
STATUS_TOPIC = b"status"
WITHDRAW_TOPIC = b"withdraw"
MAX_MESSAGE_BYTES = 4 * 2**20
MAX_CLAIM_S = 10.0
ROW_STEP_DB = 0.5
NOT_LIVE_FLAGS = frozenset({"simulated", "replay"})
VOIDING_FLAGS = frozenset(
    {"fault", "late", "overflow", "short_read", "underflow", "invalid", "silent", "dropout", "retuned", "warming_up"}
)
"""A decision with one of these offers nothing."""

State = Literal["starting", "running", "fault", "stopped"]
MemberState = Literal[State, "never_heard", "stalled", "silent", "clock_ahead"]
MEMBER_STATES: tuple[str, ...] = get_args(MemberState)
_Index = Annotated[int, msgspec.Meta(ge=0)]
_Seconds = Annotated[float, msgspec.Meta(ge=0, le=1e12)]
_Nanoseconds = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]


class GroupTest(msgspec.Struct, frozen=True, gc=False, omit_defaults=True):
    """One test: the channels folded, their mean energy, the threshold, and the mean energy of noise alone."""

    channels: list[_Index]
    energy: float
    threshold: float
    noise: float = 0.0
    power_dbm: float | None = None
    """The energy as power at the input, if the calibration knows its signal's level."""


class Decision(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What the sensor found in one coherence interval."""

    version: Literal[1, 2]
    """1 for an even grid, which has the first two fields that place its channels. 2 for any other plan."""
    sensor_id: str
    run_id: str
    seq: _Index
    start_s: float
    sensed_s: float
    end_s: float
    expires_unix_ns: int
    first_center_hz: float | None = None
    channel_width_hz: float | None = None
    centers_hz: tuple[float, ...] = ()
    widths_hz: tuple[float, ...] = ()
    states: str
    idle: list[_Index]
    p_idle: list[float]
    tests: list[GroupTest]
    flags: list[str]
    p_clear: list[float] = []
    """For each channel, the probability that it is free and stays so until the decision expires."""
    truly_busy: list[_Index] | None = None
    """From the simulated radio with ``sim.publish_truth``, the channels that are really busy."""
    names: tuple[str, ...] = ()
    """The channels' names, if the settings give any."""
    act: list[_Index] | None = None
    """With the radar objective, the channels to act on."""
    vetoes: dict[str, list[_Index]] = {}
    """For each reason, such as a feature detector's name, the channels that it keeps from being idle."""

    def center_hz(self, channel: int) -> float:
        """The centre frequency of a channel."""
        if self.first_center_hz is None or self.channel_width_hz is None:
            return self.centers_hz[channel]
        return self.first_center_hz + channel * self.channel_width_hz

    def width_hz(self, channel: int) -> float:
        """The width of a channel."""
        return self.widths_hz[channel] if self.channel_width_hz is None else self.channel_width_hz


class Grant(msgspec.Struct, frozen=True, kw_only=True):
    """Gives channels between two decisions, or renews them."""

    version: Literal[1]
    sensor_id: str
    run_id: str
    seq: _Index
    """Of the latest decision."""
    channels: list[_Index]
    at_s: float
    """The stream time of the last sample that it rests on. The grant starts here."""
    until_s: float
    unix_ns: int
    expires_unix_ns: int


class Withdrawal(msgspec.Struct, frozen=True, kw_only=True):
    """Ends every grant of some channels, whether a decision or a ``Grant`` gave it."""

    version: Literal[1]
    sensor_id: str
    run_id: str
    seq: _Index
    """Of the latest decision."""
    channels: list[_Index]
    at_s: float
    """The stream time of the last sample that it rests on."""
    unix_ns: int
    reason: str


class Claim(msgspec.Struct, frozen=True, kw_only=True):
    """A MAC's announcement that it will transmit."""

    version: Literal[1]
    channel: _Index
    start_unix_ns: _Nanoseconds
    end_unix_ns: _Nanoseconds
    mac_id: Annotated[str, msgspec.Meta(max_length=64)] = ""
    """Tells this MAC's claims from those of others."""


class ClaimNotice(Claim, frozen=True, kw_only=True):
    """A claim that a sensor has taken, as it tells every other MAC."""

    sensor_id: str
    run_id: str


class Airtime(msgspec.Struct, frozen=True, kw_only=True):
    """Each channel's time since the start of the run, counted as a history counts it."""

    version: Literal[1]
    sensor_id: str
    run_id: str
    seq: _Index
    """Of the decision up to whose end it counts."""
    length_s: _Seconds
    known_s: list[_Seconds]
    """The time for which it is known whether the channel was busy."""
    busy_s: list[_Seconds]
    granted_s: list[_Seconds]


Message = Decision | Grant | Withdrawal


def require_claim_length(duration_s: float) -> None:
    if not 0 < duration_s <= MAX_CLAIM_S:
        raise InputError(f"a claim must last more than 0 s and at most {MAX_CLAIM_S:g} s, not {duration_s!r}")


def topic_of(message: Message) -> bytes:
    """The first frame of a message."""
    if isinstance(message, Withdrawal):
        return WITHDRAW_TOPIC
    if isinstance(message, Grant):
        return GRANT_TOPIC
    return DECISION_TOPIC if message.version == 1 else PLAN_DECISION_TOPIC


class Trace(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Levels in dB at evenly spaced frequencies. None where nothing was measured."""

    first_hz: float
    """The first bin's centre."""
    bin_hz: float
    power_db: list[float | None]
    peak_db: list[float | None] = []
    floor_db: list[float | None]


class Rows(msgspec.Struct, frozen=True, kw_only=True):
    """Short spectra in a row, oldest first, for a waterfall that shows single bursts."""

    start_s: float
    row_s: float
    first_hz: float
    bin_hz: float
    base_db: float
    levels: list[bytes]
    """A byte b for each bin, which stands for ``base_db`` + (b - 1) ``ROW_STEP_DB``. A zero was not measured."""


class Spectrum(Trace, frozen=True, kw_only=True, omit_defaults=False):
    """The whole band, over the time since the last such message."""

    version: Literal[1] = 1
    sensor_id: str = ""
    run_id: str = ""
    seq: _Index = 0
    """Of the decision that it follows."""
    start_s: float = 0.0
    end_s: float = 0.0
    details: list[Trace] = []
    """Each part of a band whose parts lie far apart, in finer bins."""
    rows: Rows | None = None
    """From a paced run with the watch."""


class Sensitivity(msgspec.Struct, frozen=True, omit_defaults=True):
    """How weak a signal one feature detector has ruled out."""

    asked_db: float
    reached_db: list[float | None]
    """For each channel, as an SNR. None while it has no check that found nothing."""
    reached_dbm: list[float | None] | None = None
    """The same at the input, if a calibration knows its signal's level."""


class SensorReport(msgspec.Struct, frozen=True, kw_only=True):
    """One of the sensors behind a fused stream."""

    endpoint: str
    sensor_id: str | None
    state: str
    """One of ``MEMBER_STATES``, or a later release's."""
    age_s: float | None
    """Of its last message."""
    clock_offset_s: float | None
    """How far its clock is ahead, less the time that its messages take."""
    fault: str | None = None


class Status(msgspec.Struct, frozen=True, kw_only=True):
    """The sensor's health."""

    version: Literal[1]
    sensor_id: str
    run_id: str
    unix_ns: int
    state: State
    fault: str | None = None
    settings: dict[str, Any] = {}
    counters: dict[str, int] = {}
    sensitivity: dict[str, Sensitivity] = {}
    sensors: list[SensorReport] = []


class _BriefDecision(Decision, frozen=True, kw_only=True):
    """Its tests go by a name that no message has, so that decoding skips them."""

    tests: list[GroupTest] = msgspec.field(default_factory=list, name="tests, unread")


_DECISIONS = msgspec.json.Decoder(Decision)
_BRIEF_DECISIONS = msgspec.json.Decoder(_BriefDecision)


def parse_decision(body: bytes | str, with_tests: bool = True) -> Decision:
    """Decode a decision, ignoring unknown fields. Raises msgspec.DecodeError if it is malformed."""
    decision = (_DECISIONS if with_tests else _BRIEF_DECISIONS).decode(body)
    if decision.idle != [i for i, state in enumerate(decision.states) if state == "I"]:
        raise msgspec.DecodeError("`idle` does not match `states`")
    if decision.version == 1:
        if decision.first_center_hz is None or decision.channel_width_hz is None:
            raise msgspec.DecodeError("version 1 needs `first_center_hz` and `channel_width_hz`")
        return decision
    if not len(decision.centers_hz) == len(decision.widths_hz) == len(decision.states):
        raise msgspec.DecodeError("`centers_hz` and `widths_hz` do not match `states`")
    return msgspec.structs.replace(decision, first_center_hz=None, channel_width_hz=None)


def parse_frames(frames: list[bytes], with_tests: bool = True) -> Message | Status:
    """Raises ValueError, RecursionError or msgspec.DecodeError if they are no such message."""
    topic, body = frames
    if len(body) > MAX_MESSAGE_BYTES:
        raise ValueError("too large")
    if topic == STATUS_TOPIC:
        return msgspec.json.decode(body, type=Status)
    if topic == WITHDRAW_TOPIC:
        return msgspec.json.decode(body, type=Withdrawal)
    if topic == GRANT_TOPIC:
        return msgspec.json.decode(body, type=Grant)
    message = parse_decision(body, with_tests)
    if topic != topic_of(message):
        raise ValueError("the topic is unknown, or does not match the version")
    return message


def schema() -> dict[str, Any]:
    """The JSON Schema that every message meets."""
    references, definitions = msgspec.json.schema_components(
        [Decision, Withdrawal, Status, Claim, Spectrum, Grant, ClaimNotice, Airtime]
    )
    definitions["Decision"] |= {
        "if": {"properties": {"version": {"const": 1}}},
        "then": {"required": ["first_center_hz", "channel_width_hz"]},
        "else": {"required": ["centers_hz", "widths_hz"]},
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "sdr-sense messages",
        "anyOf": list(references),
        "$defs": definitions,
    }
