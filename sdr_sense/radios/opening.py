"""Opening the radio that the settings name. It is never guessed or searched for."""

import logging
import os
import stat
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from sdr_sense.dsp.dc import QuietMean
from sdr_sense.errors import InputError
from sdr_sense.jit import Samples
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.radios import defaults, plans
from sdr_sense.radios.base import Radio, Traits
from sdr_sense.radios.clock import Clock
from sdr_sense.radios.live.base import LiveRadio
from sdr_sense.radios.live.pluto import PlutoRadio
from sdr_sense.radios.live.soapy import SoapyRadio
from sdr_sense.radios.live.soapy_connection import keys_of
from sdr_sense.radios.pipe import PipeClock, PipeRadio, read_blocks
from sdr_sense.radios.replay import LoopedRadio, RecordingRadio, SpanRadio
from sdr_sense.radios.sim.radio import SimRadio
from sdr_sense.radios.sim.rig import Rig
from sdr_sense.radios.sim.scene import band_scene
from sdr_sense.radios.stream import Correction, FedRadio, StreamRadio, checked_blocks
from sdr_sense.recordings.formats import Encoding, canonical_format
from sdr_sense.recordings.locate import names_recording, split_prefix
from sdr_sense.recordings.reader import Recording, open_recording
from sdr_sense.recordings.session import Session, read_session
from sdr_sense.settings.reading import Table, load_settings, nest
from sdr_sense.settings.schema import RadioSettings, RigSettings, Settings
from sdr_sense.settings.units import format_hz, format_s

_LIVE_RADIOS: dict[str, type[PlutoRadio | SoapyRadio]] = {"pluto": PlutoRadio, "soapy": SoapyRadio}
_SPIN_INTERVAL_S = 0.005  # by default, shorter intervals are waited for awake
_FEWEST_LOOPED = 4096
_STDIN = 0
_SAMPLES = "the samples"  # in place of a radio's name, for those that a program gives
_AS_ON_AIR = {"radio": {"offset_hz": 0.0, "swap_iq": False, "remove_dc": False}}  # a run records corrected samples
_log = logging.getLogger(__name__)

ShouldStop = Callable[[], bool]


@dataclass(frozen=True)
class Source:
    """An open radio, and the settings in force for it."""

    radio: Radio
    settings: Settings
    plan: ChannelPlan
    interval_s: float

    def __post_init__(self) -> None:
        self.radio.passband_hz = self.settings.radio.passband_hz


def open_source(
    layers: Sequence[Table],
    should_stop: ShouldStop = lambda: False,
    samples: Iterable[ArrayLike] | None = None,
    fallback_center_hz: float | None = None,
) -> Source:
    """Open the radio, or take ``samples`` in its place. A live radio with no band gets the fallback centre."""
    settings = load_settings(layers)
    if settings.run.loop and (samples is not None or not _is_file(settings.radio.device)):
        raise InputError("only a recording in a file can be looped; leave --loop out")
    if samples is not None:
        return _open_samples(samples, settings, should_stop)
    match _split(settings.radio.device):
        case "sim", "":
            if settings.radio.format is not None:
                _log.warning("The simulated radio is sensed, so --format has no effect.")
            return _open_sim(settings, should_stop)
        case ("file", "-") | ("-", ""):
            return _open_stdin(settings, should_stop)
        case "file", path if path:
            return _open_file(path, settings, layers, should_stop)
        case kind, _ if kind in _LIVE_RADIOS:
            if plans.middle_of(settings) is None:
                settings = load_settings([nest("band.center_hz", fallback_center_hz), *layers])
            return _open_live(settings, should_stop)
    if names_recording(settings.radio.device) or os.path.isfile(os.path.expanduser(settings.radio.device)):
        return _open_file(settings.radio.device, settings, layers, should_stop)
    raise InputError(f"unknown radio {settings.radio.device!r}; --radio takes sim, file:PATH, pluto:URI or soapy:ARGS")


def open_fed(layers: Sequence[Table]) -> tuple[Source, Callable[[ArrayLike], Iterator[None]]]:
    """A source for a program that owns the radio, and the function that feeds it."""
    settings, encoding, rate_hz, center_hz = _settings_for_samples(load_settings(layers))
    radio = FedRadio(_SAMPLES, rate_hz, center_hz, _stream_traits(encoding), _correction(settings, encoding))
    source = _open_fixed(radio, encoding.real_valued, settings, lambda: False)
    radio.next_interval(-1)  # refuses an interval that is too long to hold
    return source, radio.feed


def open_live_radio(settings: RadioSettings) -> LiveRadio:
    """Open ``pluto:URI`` or ``soapy:ARGS``."""
    kind, address = _split(settings.device)
    if kind not in _LIVE_RADIOS:
        raise InputError(f"{settings.device!r} is not a pluto: or soapy: radio")
    if kind == "soapy" and (keys := keys_of(address)).get("driver") == "plutosdr":
        # That module searches the network even when it is given an address, so our own driver takes over.
        if not (keys.get("uri") or keys.get("hostname")):
            raise InputError("driver=plutosdr needs uri= or hostname=, since radios are never searched for")
        kind, address = "pluto", keys.get("uri") or f"ip:{keys['hostname']}"
    return _LIVE_RADIOS[kind](address, settings)


def describe_libraries(device: str) -> str:
    """Load the libraries that a radio needs, and give their versions."""
    kind, _ = _split(device)
    return _LIVE_RADIOS[kind].describe_libraries() if kind in _LIVE_RADIOS else "this radio needs none"


def from_any_folder(device: str) -> str:
    """The same radio, with a recording's path made absolute."""
    kind, address = _split(device)
    if not _is_file(device):
        return device
    format, path = split_prefix(address if kind == "file" else device)
    return f"file:{format + ':' if format else ''}{os.path.abspath(path)}"


def name_of_radio(source: Source) -> str:
    """The same for each run on one radio, one of its inputs, or one recording. The simulator needs none."""
    given = source.settings.radio
    if _split(given.device)[0] == "sim":
        return ""
    name = source.radio.identity or (_SAMPLES if given.device == _SAMPLES else from_any_folder(given.device))
    details = [f"stream {given.stream}" if given.stream else None, given.antenna]
    return ", ".join([name, *filter(None, details)])


def stored_settings(settings: Settings) -> dict[str, Table]:
    """The settings that shape decisions, and so travel with a recording."""
    tables = msgspec.to_builtins(settings)
    shaping = {name: tables[name] for name in ("band", "sensing", "detect", "noise", "analog")}
    return shaping | {"radio": {"passband_hz": settings.radio.passband_hz}, "run": {"seed": settings.run.seed}}


def _is_file(device: str) -> bool:
    kind, address = _split(device)
    return kind not in ("sim", "-", *_LIVE_RADIOS) and (kind, address) != ("file", "-")


def _split(device: str) -> tuple[str, str]:
    kind, _, address = device.partition(":")
    return kind.strip().lower(), address


def _clock(settings: Settings, interval_s: float, should_stop: ShouldStop) -> Clock:
    spin = interval_s <= _SPIN_INTERVAL_S if settings.run.spin is None else settings.run.spin
    clock = Clock(interval_s, bool(settings.run.pace), spin, should_stop)
    clock.aligned = settings.run.align and clock.paced
    return clock


def _open_sim(settings: Settings, should_stop: ShouldStop) -> Source:
    is_listed = plans.is_listed(settings.band) or bool(settings.detect.features)
    interval_s = defaults.hopping_interval_s(settings.band, defaults.INTERVAL_S)
    settings, plan = plans.simulated_plan(settings)
    settings, interval_s = defaults.complete(settings, plan, "filterbank" if is_listed else "analog", True, interval_s)
    scene = band_scene(plan, settings.sim, settings.sensing.min_snr_db, interval_s, settings.run.seed or 0)
    radio = SimRadio(scene, settings.sim.adc_bits, None if settings.rig == RigSettings() else Rig(plan, settings.rig))
    radio.set_gain(settings.radio.gain_db or 0.0)
    radio.plan, radio.change_s = plan, settings.sim.change_s
    if is_listed:
        radio.limit_link(streams_all=settings.sensing.need is not None)
    if settings.sim.mac != "none":
        radio.add_mac(settings.sim, plan)
    radio.clock = _clock(settings, interval_s, should_stop)
    return Source(radio, settings, plan, interval_s)


def _open_live(settings: Settings, should_stop: ShouldStop) -> Source:
    interval_s = defaults.hopping_interval_s(settings.band, defaults.LIVE_INTERVAL_S)
    settings, plan = plans.live_plan(settings)
    settings, interval_s = defaults.complete(settings, plan, "filterbank", True, interval_s)
    radio = open_live_radio(settings.radio)
    radio.clock = Clock(interval_s, paced=True, should_stop=should_stop)
    radio.clock.aligned = settings.run.align
    return Source(radio, settings, plan, interval_s)


def _open_fixed(
    radio: Radio, real_valued: bool, settings: Settings, should_stop: ShouldStop, tuning_is_stated: bool = False
) -> Source:
    """Complete the settings for samples that were taken earlier."""
    settings, plan = plans.plan_within(settings, radio, real_valued, tuning_is_stated)
    radio.clock = Clock(should_stop=should_stop)
    settings, interval_s = defaults.complete(settings, plan, "filterbank", False, defaults.INTERVAL_S, stored=radio)
    radio.clock = _clock(settings, interval_s, should_stop)
    return Source(radio, settings, plan, interval_s)


def _open_file(path: str, settings: Settings, layers: Sequence[Table], should_stop: ShouldStop) -> Source:
    given = settings.radio
    with ExitStack() as on_error:
        recording = open_recording(path, format=given.format, sample_rate_hz=given.sample_rate_hz, stream=given.stream)
        on_error.enter_context(recording)
        for note in recording.notes:
            _log.info(note)
        session, spans = read_session(recording)
        if session is None:
            recording.check_format()
        if session is not None:
            if given.offset_hz or given.swap_iq:
                _log.warning("A run's own recording is replayed as it was sensed, without radio.offset_hz or swap_iq.")
            settings = load_settings([_shaping(session), *layers, _AS_ON_AIR])
        _require_quadrature(settings, recording.real_valued)
        radio: Radio
        if session is not None and session.spans_only:
            if settings.run.loop:
                raise InputError(f"{path} holds only the spans that its run sensed, so it cannot be looped")
            _require_same_settings(settings, session, path)
            radio = SpanRadio(recording, session, spans)
        else:
            radio = (LoopedRadio if settings.run.loop else RecordingRadio)(
                recording, _tuned_hz(recording, settings), session, settings.radio
            )
        is_stated = radio.center_hz == _on_air_hz(recording, settings) or settings.radio.tuned_hz is not None
        source = _open_fixed(radio, recording.real_valued, settings, should_stop, is_stated)
        if settings.run.loop and recording.sample_count < _FEWEST_LOOPED:
            raise InputError(f"{recording.path} is too short to loop: that takes {_FEWEST_LOOPED:,} samples")
        if radio.whole_intervals() < 1:
            raise InputError(
                f"{recording.path} lasts {format_s(radio.traits.duration_s)}, which is too short for one interval of "
                f"{format_s(source.interval_s)}; it may be cut off, or --interval or --sample-rate may be wrong"
            )
        on_error.pop_all()
    return source


def _shaping(session: Session) -> dict[str, Table]:
    """A recording may say how to sense it, but not where to publish or what to write."""
    return stored_settings(load_settings([session.settings]))


def _require_same_settings(settings: Settings, session: Session, path: str) -> None:
    recorded, asked = _shaping(session), stored_settings(settings)
    for table in recorded.keys() - {"run"}:
        for key, value in recorded[table].items():
            if asked[table][key] != value and key != "watch":
                raise InputError(
                    f"{path} holds only the spans that its run sensed, so it replays only with that run's settings; "
                    f"{table}.{key} was {value!r}"
                )


def _on_air_hz(recording: Recording, settings: Settings) -> float | None:
    """A recording states where its radio was tuned, which lies behind any converter."""
    if recording.center_hz is None:
        return None
    if (on_air_hz := recording.center_hz - settings.radio.offset_hz) < 0 < settings.radio.offset_hz:
        raise InputError(
            f"{recording.path} was tuned to {format_hz(recording.center_hz)}, which is less than radio.offset_hz; "
            "if its program had allowed for the converter already, leave that setting out"
        )
    return on_air_hz


def _tuned_hz(recording: Recording, settings: Settings) -> float:
    on_air_hz = _on_air_hz(recording, settings)
    stated_hz = None if recording.center_from_name else on_air_hz
    for tuned_hz in (settings.radio.tuned_hz, stated_hz, settings.band.center_hz, on_air_hz):
        if tuned_hz is not None:
            if on_air_hz not in (None, tuned_hz):
                _log.info(f"The recording is taken as tuned to {format_hz(tuned_hz)}, as the settings say.")
            return tuned_hz
    if (middle_hz := _between_edges_hz(settings)) is not None:
        return middle_hz
    raise InputError(f"{recording.path} does not say where it was tuned; give that with --center")


def _between_edges_hz(settings: Settings) -> float | None:
    """``--start`` and ``--stop`` stand for ``--center``. Listed channels do not: they may reach far beyond a file."""
    middle_hz = None if plans.is_listed(settings.band) else plans.middle_of(settings)
    if middle_hz is not None:
        _log.info(f"The samples are taken as tuned to {format_hz(middle_hz)}; if they were not, give --center.")
    return middle_hz


def _open_samples(samples: Iterable[ArrayLike], settings: Settings, should_stop: ShouldStop) -> Source:
    settings, encoding, rate_hz, center_hz = _settings_for_samples(settings)
    blocks = map(_correction(settings, encoding), checked_blocks(samples))
    radio = StreamRadio(blocks, _SAMPLES, rate_hz, center_hz, _stream_traits(encoding))
    return _open_fixed(radio, encoding.real_valued, settings, should_stop)


def _settings_for_samples(settings: Settings) -> tuple[Settings, Encoding, float, float]:
    """With the encoding, the rate and the tuning of the samples that a program gives."""
    if settings.band.center_hz is None:
        settings = load_settings([msgspec.to_builtins(settings), nest("band.center_hz", plans.middle_of(settings))])
    rate_hz, center_hz = _stated(settings, _SAMPLES, "radio.sample_rate_hz", "band.center_hz")
    encoding = Encoding.of(canonical_format(settings.radio.format or "cf32"))
    unpaced = {"radio": {"device": _SAMPLES}, "run": {"pace": False}}
    return load_settings([msgspec.to_builtins(settings), unpaced]), encoding, rate_hz, center_hz


def _open_stdin(settings: Settings, should_stop: ShouldStop) -> Source:
    if settings.radio.format is None:
        raise InputError("stdin does not say what format its samples have; give --format (cu8, ci8, ci16_le, ...)")
    encoding = Encoding.of(canonical_format(settings.radio.format))
    rate_hz, center_hz = _stated(settings, "stdin", "--sample-rate", "--center")
    if settings.radio.stream:
        raise InputError("stdin holds only stream 0; leave radio.stream out")
    if os.isatty(_STDIN):
        raise InputError(
            "stdin is a terminal; pipe samples into it, as in: rtl_sdr - | sdr-sense run --radio file:- ..."
        )
    if settings.run.pace is False or stat.S_ISREG(os.fstat(_STDIN).st_mode):
        blocks = read_blocks(_STDIN, encoding, lambda: stored.clock.check_stop(), lambda *_: None)
        blocks = map(_correction(settings, encoding), blocks)
        stored: Radio = StreamRadio(blocks, "stdin", rate_hz, center_hz, _stream_traits(encoding))
        return _open_fixed(stored, encoding.real_valued, settings, should_stop)

    if settings.run.align:
        raise InputError("the intervals of a pipe start with its first sample, so they cannot be aligned")

    def arrived(samples: int, ran_dry: bool) -> None:
        clock.arrived(samples / rate_hz, time.monotonic(), ran_dry)

    advice = "check --sample-rate, try a longer --interval, or give --no-pace if stdin is a recording"
    traits = replace(_stream_traits(encoding), origin=(), advice_when_late=advice)
    blocks = read_blocks(_STDIN, encoding, lambda: clock.check_stop(), arrived)
    radio = PipeRadio(map(_correction(settings, encoding), blocks), "stdin", rate_hz, center_hz, traits)
    settings, plan = plans.plan_within(settings, radio, encoding.real_valued, tuning_is_stated=False)
    settings, interval_s = defaults.complete(settings, plan, "filterbank", True, defaults.LIVE_INTERVAL_S)
    clock = radio.clock = PipeClock(interval_s, should_stop)
    return Source(radio, settings, plan, interval_s)


def _stated(settings: Settings, name: str, rate_option: str, center_option: str) -> tuple[float, float]:
    """The rate and the tuning of samples that come with no metadata."""
    tuned_hz = settings.band.center_hz if settings.radio.tuned_hz is None else settings.radio.tuned_hz
    if settings.radio.sample_rate_hz is None:
        raise InputError(f"the sample rate of {name} is not known; give {rate_option}")
    if tuned_hz is None and (tuned_hz := _between_edges_hz(settings)) is None:
        raise InputError(f"the tuning of {name} is not known; give {center_option}")
    return settings.radio.sample_rate_hz, tuned_hz


def _correction(settings: Settings, encoding: Encoding) -> Correction:
    _require_quadrature(settings, encoding.real_valued)
    offset = QuietMean()

    def correct(samples: Samples) -> Samples:
        samples = offset.clean(samples) if settings.radio.remove_dc else samples
        return np.conj(samples) if settings.radio.swap_iq else samples

    return correct


def _require_quadrature(settings: Settings, real_valued: bool) -> None:
    if settings.radio.swap_iq and real_valued:
        raise InputError("radio.swap_iq needs samples with I and Q, and these are real numbers")


def _stream_traits(encoding: Encoding) -> Traits:
    return Traits(
        origin=("replay",), can_tune=False, can_transmit=False, clip_level=encoding.clip_level, quantum=encoding.quantum
    )
