"""Opening and releasing the one SoapySDR radio that the arguments name, and saying why that fails."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from sdr_sense.errors import InputError, RadioFault
from sdr_sense.radios.live.driver_output import driver_output
from sdr_sense.radios.live.soapy_library import Device, answers, listed
from sdr_sense.radios.live.soapy_quirks import QUIRKS, Quirks

_NETWORK_KEYS = "addr", "remote", "hostname", "rtltcp"
_USB_KEYS = "serial", "name"
_ASKINGS = 3  # UHD waits 0.1 s for an answer, which a busy host can miss
# What librtlsdr and its module print if libusb denies access, and if the interface is taken.
_DENIED_WORDS = "usb_open error -3", "usb_strings"
_TAKEN_WORDS = "usb_claim_interface error", "Kernel driver is active"
_NO_ANSWER_WORDS = "map::at", "No devices found"  # from UHD and its module
_DENIED = "your user lacks permission (install the radio's udev rules, and plug it in again)"


def keys_of(arguments: str) -> dict[str, str]:
    """SoapySDR's ``key=value,...``."""
    pairs = (item.partition("=") for item in arguments.split(",") if item.strip())
    return {key.strip(): value.strip() for key, _, value in pairs}


class Connection:
    """Raises InputError for arguments with which the driver would search a network."""

    def __init__(self, arguments: str) -> None:
        keys = keys_of(arguments)
        self._driver = keys.get("driver", "")
        if not self._driver:
            raise InputError("a SoapySDR radio needs its driver, as in soapy:driver=uhd,serial=31A0B2C")
        self.quirks = QUIRKS.get(self._driver, Quirks())
        if served := QUIRKS.get(keys.get("remote:driver", "")):  # what a server passes on of its radio's ways
            passed = "gain_steps_db", "nominal_share", "whole_db", "divides_clock"
            self.quirks = replace(self.quirks, **{name: getattr(served, name) for name in passed})
        self.arguments = arguments + self._against_searching(keys)
        self.picks_clock = keys_of(self.arguments).get("type") == "b200" and "master_clock_rate" not in keys
        """It chooses a master clock that suits the rate, so that no rate is better than another."""
        self.is_networked = any(map(keys.get, _NETWORK_KEYS))
        """Other programs can then reach the radio too. One on USB or PCI belongs to whoever opened it."""
        self.device: Device | None = None
        self._unreleased: tuple[Device, Callable[[], None]] | None = None

    def open(self) -> Device:
        """Raises RadioFault."""
        self._release()
        if self._unreleased is not None:
            raise RadioFault(f"{self.arguments} does not answer. {self._likely_causes('')}")
        try:
            with driver_output() as output:
                self.device = Device(self.arguments)
        except RadioFault as fault:
            reason = "nothing answers" if any(words in str(fault) for words in _NO_ANSWER_WORDS) else fault
            causes = self._likely_causes(output.text)
            raise RadioFault(f"SoapySDR cannot open {self.arguments} ({reason}). {causes}") from None
        return self.device

    def takes_commands(self) -> bool:
        """False if the radio has gone, and its driver would not survive finding that out."""
        must_ask = self.is_networked and self.quirks.aborts_when_gone
        return not must_ask or any(answers(self.arguments) for _ in range(_ASKINGS))

    def close(self, wind_down: Callable[[], None]) -> bool:
        """Call ``wind_down`` and release the radio. False if that must wait until it is opened again. Never raises."""
        if self.device is not None:
            self._unreleased, self.device = (self.device, wind_down), None
            self._release()
        return self._unreleased is None

    def _release(self) -> None:
        if self._unreleased is not None and self.takes_commands():
            (device, wind_down), self._unreleased = self._unreleased, None
            wind_down()
            with suppress(RadioFault):
                device.call("unmake")

    def _against_searching(self, keys: dict[str, str]) -> str:
        """What must be added to the arguments. With a serial number alone, UHD would broadcast."""
        address_keys, usb_types = self.quirks.address_keys, self.quirks.usb_types
        if not address_keys or any(map(keys.get, address_keys)):
            return ""
        if usb_types and any(map(keys.get, _USB_KEYS)):
            if "type" not in keys:
                return f",type={usb_types[0]}"
            if keys["type"] in usb_types:
                return ""
        on_usb = ", or serial= for a radio on USB" if usb_types else ""
        raise InputError(
            f"driver={self._driver} needs {'= or '.join(address_keys)}={on_usb}, since radios are never searched for"
        )

    def _likely_causes(self, printed: str) -> str:
        modules = [os.path.basename(module) for module in listed("Modules")]
        if not any(self._driver.lower() in module.lower() for module in modules):
            return (
                f"Its driver seems to be missing: sudo apt install soapysdr-module-{self._driver}. "
                f"Modules in {', '.join(listed('SearchPaths'))}: {', '.join(modules) or 'none'}"
            )
        taken = "another program is using it"
        if self.is_networked:
            return f"Check its address, its power and the network, and whether {taken}"
        if kernel_driver := self.quirks.kernel_driver:
            taken += f", or the kernel's driver is (sudo modprobe -r {kernel_driver})"
        if any(words in printed for words in _TAKEN_WORDS):
            return f"It is plugged in, but {taken}"
        if any(words in printed for words in _DENIED_WORDS):
            return f"It is plugged in, but {_DENIED}"
        on_network = ". A radio on a network needs addr=" if self.quirks.usb_types else ""
        return f"It may be unplugged; or {_DENIED}; or {taken}{on_network}"
