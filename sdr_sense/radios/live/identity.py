"""Telling one physical radio from another, so that a calibration is used only with its own."""

_NAMING_KEYS = ("driver", "serial", "addr", "resource", "name", "remote", "uri")


def identity_of(device: str) -> str:
    """The part of ``--radio`` that names one radio. A USB address does not: it changes on replugging."""
    kind, _, address = (part.strip() for part in device.partition(":"))
    if kind.lower() == "soapy":
        pairs = sorted(item.replace(" ", "") for item in address.split(","))
        address = ",".join(pair for pair in pairs if pair.partition("=")[0] in _NAMING_KEYS)
    elif address.lower().startswith("usb:"):
        address = "usb"
    return f"{kind.lower()}:{address}" if address else kind.lower()
