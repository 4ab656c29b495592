"""A survey from start to end. It never transmits, publishes or records."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import msgspec

from sdr_sense.engine.assembly import build_front_end, starting_survey, wants_watch
from sdr_sense.errors import InputError
from sdr_sense.frontends.windowed import Windowed
from sdr_sense.radios.opening import Source, open_source
from sdr_sense.settings.reading import Table, merge_layers
from sdr_sense.settings.schema import Settings
from sdr_sense.settings.units import from_db
from sdr_sense.survey.advice import WEAKEST_SNR_DB, Advice, advise
from sdr_sense.survey.flaws import find_flaws
from sdr_sense.survey.forecast import Choice, Forecast, by_model, by_replay, quietly
from sdr_sense.survey.listening import Hearing, listen
from sdr_sense.survey.traffic import Traffic, traffic_in

MAX_DURATION_S = 3600.0
_GAIN_BACKOFF_DB = 9.0
_SLOTS_PER_WINDOW = 3  # tests take at most half of the slots, whose number comes in steps of up to 1.5
_SHORTEST_DWELL_S = 5e-4
_ADD_LOAD = "watch", "interval_s"  # a change of these may ask more of a machine that is already behind
_PRIVATELY = {
    "stream": {"publish": "none", "gnuradio": None, "claims": None, "secret_key": None, "allowed_keys": []},
    "run": {
        "record": None,
        "events": None,
        "history": None,
        "spectrum_csv": None,
        "loop": False,
        "intervals": None,
        "duration_s": None,
        "pace": False,
        "align": False,
    },
}

Progress = Callable[[str, float], None]


@dataclass(frozen=True)
class Result:
    source: Source
    given: Table
    """The settings that the survey was given."""
    hearing: Hearing
    traffic: list[Traffic]
    flaws: list[str]
    advice: Advice
    gain_db: float | None
    """To recommend, if the radio has a gain to choose."""
    unwatched: str | None
    """Why there can be no watch."""
    is_replayed: bool
    """Whether forecasts come from a replay, which needs an unbroken stream. Otherwise they come from a model."""
    untried: Sequence[str]
    """The settings that were left at their defaults because samples were lost."""


def conduct(layers: Sequence[Table], duration_s: float, should_stop: Callable[[], bool], progress: Progress) -> Result:
    if not 0 < duration_s <= MAX_DURATION_S:
        raise InputError(f"--duration must be more than 0 s and at most {MAX_DURATION_S:g} s")
    given = merge_layers(Settings, layers)
    listening = {"sensing": {"front_end": "filterbank", "watch": True, "need": None}}
    source = open_source([*layers, _PRIVATELY, listening], should_stop)
    with source.radio as radio:
        if given.get("sensing", {}).get("front_end") == "analog":
            raise InputError(
                "a survey needs the antenna at the receiver, not behind a mixer; give --front-end filterbank"
            )
        if radio.spans_left() is not None:
            raise InputError("the recording holds only the spans that its run sensed, which is too little for a survey")
        front = build_front_end(source)
        assert isinstance(front, Windowed)
        front.prime(starting_survey(front))
        hearing = listen(front, duration_s, lambda share: progress("listening", share))
        gain_db = None
        if radio.traits.has_connector:
            backoff_db = radio.gain_sign * _GAIN_BACKOFF_DB if "clipped" in hearing.flaws else 0.0
            gain_db = radio.set_gain(radio.gain_db - backoff_db) if backoff_db else radio.gain_db  # one that it has
    traffic = _traffic(source, given, hearing)
    default = Choice(source.interval_s, source.settings.sensing.min_snr_db, _watches_by_default(source, given, front))
    free = [name for name in ("watch", "min_snr_db", "interval_s") if given.get("sensing", {}).get(name) is None]
    untried = [name for name in free if name in _ADD_LOAD and hearing.fell_behind]
    free = [name for name in free if name not in untried]
    is_replayed = front.unwatched is None and not hearing.fell_behind
    forecast: Callable[[Choice], Forecast]
    if is_replayed:
        forecast = _Replays(source, layers, given, hearing, traffic, should_stop).forecast
    else:
        forecast, free = _modelled(front, traffic, default), [name for name in free if name != "watch"]
    progress("trying settings", 0.0)
    advice = advise(default, free, traffic, forecast)
    progress("trying settings", 1.0)
    flaws = find_flaws(front, hearing)
    return Result(source, given, hearing, traffic, flaws, advice, gain_db, front.unwatched, is_replayed, untried)


def _traffic(source: Source, given: Table, hearing: Hearing) -> list[Traffic]:
    min_snr_db = source.settings.sensing.min_snr_db
    weakest_snr = from_db(min_snr_db if "min_snr_db" in given.get("sensing", {}) else min(min_snr_db, WEAKEST_SNR_DB))
    found: dict[int, Traffic] = {}
    for notebook in hearing.notebooks:
        found.update(zip(notebook.window.channels, traffic_in(notebook, weakest_snr, from_db(min_snr_db)), strict=True))
    return [found[channel] for channel in range(source.plan.channels)]


def _watches_by_default(source: Source, given: Table, front: Windowed) -> bool:
    sensing, claims = given.get("sensing", {}), given.get("stream", {}).get("claims")
    front_end = sensing.get("front_end") or "filterbank"
    wanted = wants_watch(sensing.get("watch"), claims, is_live=not source.radio.traits.origin)
    return wanted and front.unwatched is None and (front_end == "filterbank" or bool(sensing.get("watch")))


def _modelled(front: Windowed, traffic: list[Traffic], default: Choice) -> Callable[[Choice], Forecast]:
    slot_s = front.costs.overhead_s + front.costs.stretch * _SHORTEST_DWELL_S
    shortest_s = min(default.interval_s, _SLOTS_PER_WINDOW * len(front.windows) * slot_s)
    tests_s = len(front.windows) * default.interval_s / front.slots
    sensed = [channel for index, channel in enumerate(traffic) if index not in front.excluded]

    def forecast(choice: Choice) -> Forecast:
        if choice.interval_s < shortest_s:
            raise InputError("the interval has no time for every window")
        share_tested = max(tests_s / default.interval_s, len(front.windows) * slot_s / choice.interval_s)
        return by_model(sensed, choice, 1 - min(share_tested, 0.5))

    return forecast


@dataclass(frozen=True)
class _Replays:
    """Runs the sensor on the samples that were kept, or else on the recording once more."""

    source: Source
    layers: Sequence[Table]
    given: Table
    hearing: Hearing
    traffic: list[Traffic]
    should_stop: Callable[[], bool]

    def forecast(self, choice: Choice) -> Forecast:
        radio, (notebook,) = self.source.radio, self.hearing.notebooks
        front_end = self.given.get("sensing", {}).get("front_end") or "filterbank"
        trial: Table = {"sensing": choice._asdict() | {"front_end": front_end}}
        with quietly():
            if math.isinf(radio.traits.duration_s):
                trial["radio"] = {"sample_rate_hz": radio.sample_rate_hz, "tuned_hz": notebook.window.center_hz}
                trial["radio"] |= {"swap_iq": False, "remove_dc": False}  # what was kept is corrected already
                layers = [msgspec.to_builtins(self.source.settings), trial]
                replay = open_source(layers, self.should_stop, self.hearing.kept)
            else:
                heard_s = notebook.starts[-1] / radio.sample_rate_hz + len(self.traffic[0].snrs[-1]) * notebook.tick_s
                trial["run"] = {"duration_s": heard_s + choice.interval_s}
                replay = open_source([*self.layers, _PRIVATELY, trial], self.should_stop)
        return by_replay(replay, self.traffic, [start / radio.sample_rate_hz for start in notebook.starts])
