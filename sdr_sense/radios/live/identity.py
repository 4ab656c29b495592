"""Telling one physical radio from another, so that a calibration is used only with its own."""

from sdr_sense.settings.schema import RadioSettings
from sdr_sense.settings.units import format_hz

_NAMING_KEYS = ("driver", "serial", "addr", "resource", "name", "remote", "uri")


def identity_of(settings: RadioSettings) -> str:
    """The radio, and what decides which of its own frequencies hears a channel."""
    offset = f", offset by {format_hz(settings.offset_hz)}" if settings.offset_hz else ""
    return _name_of(settings.device) + offset + (", mirrored" if settings.swap_iq else "")


def _name_of(device: str) -> str:
    """The part of ``--radio`` that names one radio. A USB address does not: it changes on replugging."""
    kind, _, address = (part.strip() for part in device.partition(":"))
    if kind.lower() == "soapy":
        pairs = sorted(item.replace(" ", "") for item in address.split(","))
        address = ",".join(pair for pair in pairs if pair.partition("=")[0] in _NAMING_KEYS)
    elif address.lower().startswith("usb:"):
        address = "usb"
    return f"{kind.lower()}:{address}" if address else kind.lower()
