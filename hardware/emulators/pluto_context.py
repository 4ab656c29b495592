"""The attributes of the emulated Pluto, and the XML that describes them to libiio."""

from itertools import groupby

PHY, RX, TX = "ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc"
DEVICE_IDS = {"iio:device0": PHY, "iio:device2": TX, "iio:device3": RX}
DDS_NAMES = ("TX1_I_F1", "TX1_I_F2", "TX1_Q_F1", "TX1_Q_F2")

Key = tuple[str, str, str]
"""Device, place and name. The place is "", "DEBUG", or a direction and a channel, as the protocol writes them."""

RX_PATH, TX_PATH = "INPUT voltage0", "OUTPUT voltage0"
RX_LO, TX_LO = "OUTPUT altvoltage0", "OUTPUT altvoltage1"

_NEEDED = {
    (PHY, RX_PATH): "sampling_frequency rf_bandwidth gain_control_mode hardwaregain",
    (PHY, TX_PATH): "hardwaregain rf_bandwidth",
    (PHY, RX_LO): "frequency",
    (PHY, TX_LO): "frequency powerdown",
    (PHY, "INPUT out"): "voltage_filter_fir_en",
    (PHY, ""): "filter_fir_config tx_path_rates",
    (PHY, "DEBUG"): "loopback",
    (RX, "DEBUG"): "direct_reg_access",
}
_OPTIONAL = {
    (PHY, RX_PATH): "sampling_frequency_available rf_bandwidth_available gain_control_mode_available "
    "hardwaregain_available",
    (PHY, TX_PATH): "sampling_frequency sampling_frequency_available rf_bandwidth_available hardwaregain_available",
    (PHY, RX_LO): "frequency_available powerdown",
    (PHY, TX_LO): "frequency_available",
    (RX, RX_PATH): "sampling_frequency sampling_frequency_available",
    (TX, TX_PATH): "sampling_frequency sampling_frequency_available",
    (TX, "DEBUG"): "direct_reg_access",
} | {(TX, f"OUTPUT altvoltage{n}"): "raw scale phase frequency" for n in range(len(DDS_NAMES))}
_CHANNEL_NAMES = {(PHY, RX_LO): "RX_LO", (PHY, TX_LO): "TX_LO"} | {
    (TX, f"OUTPUT altvoltage{n}"): name for n, name in enumerate(DDS_NAMES)
}
_SCAN_ELEMENTS = {
    (device, f"{direction} voltage{index}"): f'<scan-element index="{index}" format="le:S{bits}/16&gt;&gt;0"/>'
    for device, direction, bits in ((RX, "INPUT", 12), (TX, "OUTPUT", 16))
    for index in range(2)
}
_DTD = """<!DOCTYPE context [
<!ELEMENT context (device | context-attribute)*>
<!ELEMENT context-attribute EMPTY>
<!ELEMENT device (channel | attribute | debug-attribute)*>
<!ELEMENT channel (scan-element?, attribute*)>
<!ELEMENT attribute EMPTY>
<!ELEMENT scan-element EMPTY>
<!ELEMENT debug-attribute EMPTY>
<!ATTLIST context name CDATA #REQUIRED description CDATA #IMPLIED>
<!ATTLIST context-attribute name CDATA #REQUIRED value CDATA #REQUIRED>
<!ATTLIST device id CDATA #REQUIRED name CDATA #IMPLIED>
<!ATTLIST channel id CDATA #REQUIRED type (input|output) #REQUIRED name CDATA #IMPLIED>
<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>
<!ATTLIST attribute name CDATA #REQUIRED>
<!ATTLIST debug-attribute name CDATA #REQUIRED>
]>"""


def attributes(minimal: bool) -> set[Key]:
    """Every attribute, or only those that pyadi-iio cannot do without."""
    tables = [_NEEDED] if minimal else [_NEEDED, _OPTIONAL]
    return {(*owner, name) for table in tables for owner, names in table.items() for name in names.split()}


def context_xml(keys: set[Key], chip: str) -> str:
    owned = {owner: [key[2] for key in group] for owner, group in groupby(sorted(keys), lambda key: key[:2])}
    parts = [
        f'<?xml version="1.0" encoding="utf-8"?>{_DTD}<context name="network" description="Emulated Pluto">',
        '<context-attribute name="hw_model" value="Emulated PlutoSDR"/>',
        f'<context-attribute name="ad9361-phy,model" value="{chip}"/>',
    ]
    for device_id, device in DEVICE_IDS.items():
        parts.append(f'<device id="{device_id}" name="{device}">')
        for owner in sorted(owner for owner in owned.keys() | _SCAN_ELEMENTS.keys() if owner[0] == device):
            tag = "debug-attribute" if owner[1] == "DEBUG" else "attribute"
            body = _SCAN_ELEMENTS.get(owner, "") + "".join(f'<{tag} name="{name}"/>' for name in owned.get(owner, ()))
            direction, _, channel = owner[1].partition(" ")
            name = f' name="{_CHANNEL_NAMES[owner]}"' if owner in _CHANNEL_NAMES else ""
            parts.append(
                f'<channel id="{channel}" type="{direction.lower()}"{name}>{body}</channel>' if channel else body
            )
        parts.append("</device>")
    return "".join([*parts, "</context>"])
