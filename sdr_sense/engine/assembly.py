"""Building the front end for a source, with its calibration if it has one."""

import logging
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from sdr_sense.calibration.effective import effective
from sdr_sense.calibration.file import Calibration, Conditions, load, parse, require_fit
from sdr_sense.engine.source import Source
from sdr_sense.errors import InputError
from sdr_sense.frontends.analog import Analog
from sdr_sense.frontends.base import FrontEnd
from sdr_sense.frontends.digital import Digital
from sdr_sense.frontends.filterbank import Filterbank
from sdr_sense.frontends.sampler import Sampler

_FRONT_ENDS: dict[str | None, Callable[..., FrontEnd]] = {
    "analog": Analog,
    "digital": Digital,
    "filterbank": Filterbank,
}
_NAMING_KEYS = ("driver", "serial", "addr", "resource", "name", "remote", "uri")
_log = logging.getLogger(__name__)


def build_front_end(source: Source, sampler: Sampler) -> FrontEnd:
    """Set the radio up. A calibration made for other settings is refused."""
    settings, calibration = source.settings, _calibration_for(source)
    build = _FRONT_ENDS[settings.sensing.front_end]
    if calibration is None:
        if settings.sensing.min_signal_dbm is not None:
            raise InputError("sensing.min_signal_dbm needs --calibration")
        return build(sampler, source.band, source.interval_s, settings, None)
    if settings.noise.floor_dbfs is not None:
        raise InputError("noise.floor_dbfs and a calibration both state the noise; give one")
    name, made_for = settings.calibration.file or "in the recording", calibration.conditions
    require_fit(made_for, conditions(source), name)
    if source.radio.traits.live:  # what the run would choose by itself, it takes from the calibration
        radio = settings.radio
        if radio.gain_db is None:
            radio = replace(radio, gain_db=made_for.gain_db)
        if radio.sample_rate_hz is None and settings.sensing.front_end != "analog":
            radio = replace(radio, sample_rate_hz=made_for.sample_rate_hz)
        settings = replace(settings, radio=radio)
    front = build(sampler, source.band, source.interval_s, settings, effective(calibration, settings.sensing))
    require_fit(made_for, conditions(source, front), name)
    if calibration.age_days() > settings.calibration.max_age_days and not _is_recording(source):
        _log.warning(f"The calibration is {calibration.age_days():.0f} days old. Calibrate again.")
    if front.excluded:
        _log.info(f"Channels {front.excluded} are excluded or cannot be heard, and stay unknown.")
    return front


def conditions(source: Source, front: FrontEnd | None = None) -> Conditions:
    """The settings that a calibration depends on: those asked for, and with a front end those that the radio took."""
    settings, band, live = source.settings, source.band, not _is_recording(source)
    analog = settings.sensing.front_end == "analog"
    asked = Conditions(
        radio=_identity(settings.radio.device) if live else None,
        front_end=settings.sensing.front_end or "filterbank",
        center_hz=band.center_hz,
        channels=band.channels,
        channel_width_hz=band.channel_width_hz,
        antenna=(settings.radio.antenna or "default") if source.radio.traits.live else None,
        if_hz=settings.analog.if_hz if analog else None,
        tx_gain_db=("default" if settings.analog.tx_gain_db is None else settings.analog.tx_gain_db)
        if analog
        else None,
    )
    if front is None:
        return asked
    gain_db = source.radio.gain_db if live else settings.radio.gain_db
    tunings_hz = None if analog else [window.center_hz for window in front.tunings]
    return replace(asked, sample_rate_hz=source.radio.sample_rate_hz, gain_db=gain_db, tunings_hz=tunings_hz)


def _calibration_for(source: Source) -> Calibration | None:
    if source.settings.calibration.file is not None:
        return load(Path(source.settings.calibration.file).expanduser())
    if source.session is None or source.session.calibration is None:
        return None
    calibration = parse(source.session.calibration, "the recording's calibration")
    try:
        require_fit(calibration.conditions, conditions(source), "in the recording")
    except InputError as error:
        _log.info(f"Sensing uncalibrated, because {error}.")
        return None
    return calibration


def _is_recording(source: Source) -> bool:
    return source.scene is None and not source.radio.traits.live


def _identity(device: str) -> str:
    """The part of ``--radio`` that names one radio. A USB address does not: it changes on replugging."""
    kind, _, address = (part.strip() for part in device.partition(":"))
    if kind.lower() == "soapy":
        pairs = sorted(item.replace(" ", "") for item in address.split(","))
        address = ",".join(pair for pair in pairs if pair.partition("=")[0] in _NAMING_KEYS)
    elif address.lower().startswith("usb:"):
        address = "usb"
    return f"{kind.lower()}:{address}" if address else kind.lower()
