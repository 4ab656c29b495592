"""The named channel plans, which bands.toml describes."""

import difflib
from functools import cache
from importlib.resources import files
from typing import Any

import msgspec

from sdr_sense.errors import InputError
from sdr_sense.settings.schema import ListedChannel
from sdr_sense.settings.values import bare_word


class _Run(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    first_hz: float
    step_hz: float
    width_hz: float
    numbers: tuple[int, int]
    number_step: int = 1
    prefix: str = "ch"

    def channels(self) -> list[ListedChannel]:
        numbers = range(self.numbers[0], self.numbers[1] + 1, self.number_step)
        return [
            ListedChannel(center_hz=self.first_hz + k * self.step_hz, width_hz=self.width_hz, name=f"{self.prefix}{n}")
            for k, n in enumerate(numbers)
        ]


class NamedBand(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A channel plan, with the defaults that suit its traffic."""

    title: str
    hopping_interval_s: float
    runs: list[_Run]
    defaults: dict[str, dict[str, Any]]
    aliases: tuple[str, ...] = ()
    with_need: dict[str, dict[str, Any]] = {}

    def channels(self) -> tuple[ListedChannel, ...]:
        """In order of rising frequency."""
        channels = (channel for run in self.runs for channel in run.channels())
        return tuple(sorted(channels, key=lambda channel: channel.center_hz))


@cache
def named_bands() -> dict[str, NamedBand]:
    return msgspec.toml.decode((files("sdr_sense.settings") / "bands.toml").read_bytes(), type=dict[str, NamedBand])


def band_named(name: str) -> NamedBand:
    """Letter case and punctuation do not matter. Raises InputError with the choices."""
    for known, band in named_bands().items():
        if bare_word(name) in map(bare_word, (known, *band.aliases)):
            return band
    alike = [known for known in named_bands() if bare_word(name) in bare_word(known)]
    alike = alike or difflib.get_close_matches(name.lower(), named_bands(), n=1)
    advice = f"did you mean {' or '.join(alike)}?" if alike else f"choose from {', '.join(named_bands())}"
    raise InputError(f"unknown band {name!r:.80}; {advice}")
