"""Opening the radio that the settings name, and working out the settings that were left open."""

import logging
import secrets
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace

from sdr_sense.errors import InputError
from sdr_sense.frontends.tuning import USABLE_SHARE
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.model.problem import MAX_CHANNELS
from sdr_sense.radios.base import Radio
from sdr_sense.radios.live.base import LiveRadio
from sdr_sense.radios.live.pluto import PlutoRadio
from sdr_sense.radios.live.soapy import SoapyRadio
from sdr_sense.radios.replay import RecordingRadio, SpanRadio
from sdr_sense.radios.sim.radio import SimRadio
from sdr_sense.radios.sim.rig import Rig
from sdr_sense.radios.sim.scene import Scene, band_scene
from sdr_sense.recordings.reader import Recording, open_recording
from sdr_sense.recordings.session import Session, session_of
from sdr_sense.settings.reading import Table, load_settings
from sdr_sense.settings.schema import BandSettings, FrontEndName, RadioSettings, RigSettings, Settings
from sdr_sense.settings.units import format_hz, format_s

_SIM_BAND = ChannelPlan.even(915e6, 32, 100e3)
_DEFAULT_CHANNELS = 16
_DEFAULT_INTERVAL_S = 0.04  # a desktop can stall a process for 10 to 20 ms
_LIVE_INTERVAL_S = 0.1
_OPTIMAL_INTERVAL_S = 0.4  # an integer program is solved in each
_DEFAULT_SYMBOLS = 512  # in an interval, for narrow channels
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Source:
    """An open radio, and the settings in force for it."""

    radio: Radio
    settings: Settings
    band: ChannelPlan
    interval_s: float
    scene: Scene | None = None
    """The truth, if the radio is simulated."""
    session: Session | None = None
    """The run that made this recording, if we made it."""


def open_source(layers: Sequence[Table]) -> Source:
    """Open the radio. It is never guessed or searched for."""
    settings = load_settings(layers)
    kind, _, address = settings.radio.device.partition(":")
    match kind.strip().lower(), address:
        case "sim", "":
            return _open_sim(settings)
        case "file", path if path:
            return _open_file(path, settings, layers)
        case "pluto" | "soapy", _:
            return _open_live(settings)
    raise InputError(f"unknown radio {settings.radio.device!r}; --radio takes sim, file:PATH, pluto:URI or soapy:ARGS")


def open_live_radio(settings: RadioSettings) -> LiveRadio:
    """Open ``pluto:URI`` or ``soapy:ARGS``."""
    kind, _, address = settings.device.partition(":")
    return (PlutoRadio if kind.strip().lower() == "pluto" else SoapyRadio)(address, settings)


def stored_settings(settings: Settings) -> dict[str, Table]:
    """The settings that shape decisions, and so travel with a recording."""
    tables = msgspec.to_builtins(settings)
    return {name: tables[name] for name in ("band", "sensing", "noise", "analog")} | {
        "run": {"seed": settings.run.seed}
    }


def _open_sim(settings: Settings) -> Source:
    given, rate_hz = settings.band, settings.radio.sample_rate_hz
    channels = given.channels or _SIM_BAND.channels
    width_hz = given.channel_width_hz or (USABLE_SHARE * rate_hz / channels if rate_hz else _SIM_BAND.channel_width_hz)
    band = ChannelPlan.even(_SIM_BAND.center_hz if given.center_hz is None else given.center_hz, channels, width_hz)
    settings, interval_s = _complete(settings, band, "analog", pace=True)
    scene = band_scene(band, settings.sim, settings.sensing.min_snr_db, interval_s, settings.run.seed or 0)
    radio = SimRadio(scene, settings.sim.adc_bits, None if settings.rig == RigSettings() else Rig(band, settings.rig))
    radio.set_gain(settings.radio.gain_db or 0.0)
    return Source(radio, settings, band, interval_s, scene=scene)


def _open_live(settings: Settings) -> Source:
    given = settings.band
    if given.center_hz is None:
        raise InputError("a live radio needs a band: give --center, and usually --channels and --channel-width")
    rate_hz = settings.radio.sample_rate_hz
    channels = given.channels or _DEFAULT_CHANNELS
    width_hz = given.channel_width_hz or (
        USABLE_SHARE * rate_hz / (channels + 1) if rate_hz else _SIM_BAND.channel_width_hz
    )
    band = ChannelPlan.even(given.center_hz, channels, width_hz)
    settings, interval_s = _complete(settings, band, "filterbank", pace=True, interval_s=_LIVE_INTERVAL_S)
    return Source(open_live_radio(settings.radio), settings, band, interval_s)


def _open_file(path: str, settings: Settings, layers: Sequence[Table]) -> Source:
    given = settings.radio
    with ExitStack() as on_error:
        recording = open_recording(path, format=given.format, sample_rate_hz=given.sample_rate_hz, stream=given.stream)
        on_error.enter_context(recording)
        for note in recording.notes:
            _log.info(note)
        session = session_of(recording)
        if session is not None:
            settings = load_settings([session.settings, *layers])
        radio: Radio
        if session is not None and session.spans_only:
            _require_same_settings(settings, session, path)
            radio = SpanRadio(recording, session)
        else:
            radio = RecordingRadio(recording, _tuned_hz(recording, settings), session)
        band = _band_within(settings.band, radio, recording.real_valued)
        settings, interval_s = _complete(settings, band, "filterbank", pace=False)
        if radio.traits.duration_s * radio.sample_rate_hz + 0.5 < interval_s * radio.sample_rate_hz:
            raise InputError(
                f"{recording.path} lasts {format_s(radio.traits.duration_s)}, which is too short for one interval of "
                f"{format_s(interval_s)}; it may be cut off, or --interval or --sample-rate may be wrong"
            )
        on_error.pop_all()
    return Source(radio, settings, band, interval_s, session=session)


def _require_same_settings(settings: Settings, session: Session, path: str) -> None:
    recorded, asked = stored_settings(load_settings([session.settings])), stored_settings(settings)
    for table in recorded.keys() - {"run"}:
        for key, value in recorded[table].items():
            if asked[table][key] != value:
                raise InputError(
                    f"{path} holds only the spans that its run sensed, so it replays only with that run's settings; "
                    f"{table}.{key} was {value!r}"
                )


def _tuned_hz(recording: Recording, settings: Settings) -> float:
    stated_hz = None if recording.center_from_name else recording.center_hz
    for tuned_hz in (settings.radio.tuned_hz, stated_hz, settings.band.center_hz, recording.center_hz):
        if tuned_hz is not None:
            if recording.center_hz not in (None, tuned_hz):
                _log.info(f"The recording is taken as tuned to {format_hz(tuned_hz)}, as the settings say.")
            return tuned_hz
    raise InputError(f"{recording.path} does not say where it was tuned; give that with --center")


def _band_within(given: BandSettings, radio: Radio, real_valued: bool) -> ChannelPlan:
    """The band asked for. What is left open is chosen to fill the flat part of the recording."""
    span_hz, middle_hz = radio.sample_rate_hz, radio.center_hz
    if real_valued:
        span_hz, middle_hz = span_hz / 2, middle_hz + span_hz / 4
    center_hz = middle_hz if given.center_hz in (None, radio.center_hz) else given.center_hz or 0.0
    usable_hz = max(USABLE_SHARE * span_hz - 2 * abs(center_hz - middle_hz), 0.05 * span_hz)
    width_hz = given.channel_width_hz or usable_hz / (given.channels or _DEFAULT_CHANNELS)
    channels = given.channels or min(MAX_CHANNELS, max(1, int(usable_hz / width_hz + 1e-9)))
    return ChannelPlan.even(center_hz, channels, width_hz)


def _require_per_channel(settings: Settings, channels: int) -> None:
    lists = {
        "band.names": settings.band.names or 0,
        "sensing.reward": settings.sensing.reward,
        "sensing.penalty": settings.sensing.penalty,
    }
    for name, values in lists.items():
        if isinstance(values, tuple) and len(values) != channels:
            raise InputError(f"{name} lists {len(values)} values, but the band has {channels} channels")
    if max(settings.band.exclude, default=0) >= channels:
        raise InputError(f"band.exclude names channel {max(settings.band.exclude)}, but the last is {channels - 1}")
    if len(set(settings.band.exclude)) == channels:
        raise InputError("band.exclude leaves no channel to sense")


def _complete(
    settings: Settings, band: ChannelPlan, front_end: FrontEndName, pace: bool, interval_s: float = _DEFAULT_INTERVAL_S
) -> tuple[Settings, float]:
    sensing, run = settings.sensing, settings.run
    _require_per_channel(settings, band.channels)
    if sensing.policy == "optimal":
        interval_s = _OPTIMAL_INTERVAL_S
    interval_s = sensing.interval_s or max(interval_s, float(f"{_DEFAULT_SYMBOLS / band.channel_width_hz:.2g}"))
    completed = replace(
        settings,
        band=replace(
            settings.band, center_hz=band.center_hz, channels=band.channels, channel_width_hz=band.channel_width_hz
        ),
        sensing=replace(sensing, front_end=sensing.front_end or front_end, interval_s=interval_s),
        run=replace(
            run,
            seed=secrets.randbelow(10**9) if run.seed is None else run.seed,
            pace=pace if run.pace is None else run.pace,
        ),
    )
    return completed, interval_s
