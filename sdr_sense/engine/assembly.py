"""Building the front end and the controller for a source, with its calibration and its recording's session."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from sdr_sense.calibration.effective import effective
from sdr_sense.calibration.file import Calibration, Conditions, load, parse, require_fit
from sdr_sense.detectors.features.lora import bandwidths_hz
from sdr_sense.engine.checks import Checks
from sdr_sense.engine.claims import Claims
from sdr_sense.engine.controller import Decider
from sdr_sense.engine.focus import Focus
from sdr_sense.engine.following import Following
from sdr_sense.engine.grants import Grants
from sdr_sense.engine.outbox import Outbox
from sdr_sense.engine.patrolling import Patrolling
from sdr_sense.engine.recheck import Recheck
from sdr_sense.engine.schedule import Rules, Schedule
from sdr_sense.engine.stored import require_sound_windows, stored_tests
from sdr_sense.engine.watching import Watching
from sdr_sense.errors import InputError
from sdr_sense.frontends.analog import Analog
from sdr_sense.frontends.base import Brief, FrontEnd
from sdr_sense.frontends.digital import Digital
from sdr_sense.frontends.filterbank import Filterbank
from sdr_sense.frontends.windowed import Windowed
from sdr_sense.model.survey import Survey
from sdr_sense.radios.exclusions import name_channels
from sdr_sense.radios.opening import Source, stored_settings
from sdr_sense.recordings.session import Session

_log = logging.getLogger(__name__)


def build_front_end(source: Source) -> FrontEnd:
    """Set the radio up. A calibration made for other settings is refused."""
    settings, session, calibration = source.settings, source.radio.session, _calibration_for(source)
    exclude = tuple(map(int, settings.band.exclude))
    brief = Brief(source.plan, source.interval_s, settings.sensing, settings.noise, settings.radio, exclude)
    brief = replace(
        brief, watch=_wants_every_sample(source), patrol=_wants_watch(source), features=settings.detect.checked
    )
    if brief.features and settings.sensing.front_end == "analog":
        raise InputError("feature detectors need the samples themselves; give --front-end filterbank, or --detect none")
    if session is not None and session.spans_only:
        require_sound_windows(session.windows, source.plan, source.radio.sample_rate_hz)
        brief = replace(brief, patrol=session.is_patrolled, slots=session.slots, windows=session.windows)
    if calibration is None:
        if settings.sensing.min_signal_dbm is not None:
            raise InputError("sensing.min_signal_dbm needs --calibration")
        return _front_end(source, brief)
    if settings.noise.floor_dbfs is not None:
        raise InputError("noise.floor_dbfs and a calibration both state the noise; give one")
    name, made_for = settings.calibration.file or "in the recording", calibration.conditions
    require_fit(made_for, conditions(source), name)
    # What the run would choose by itself, it takes from the calibration.
    receiver = settings.radio
    if receiver.gain_db is None:
        receiver = msgspec.structs.replace(receiver, gain_db=made_for.gain_db)
    if receiver.sample_rate_hz is None:
        receiver = msgspec.structs.replace(receiver, sample_rate_hz=made_for.sample_rate_hz)
    front = _front_end(source, replace(brief, receiver=receiver, effective=effective(calibration, settings.sensing)))
    taken = conditions(source, front)
    if receiver.gain_db == made_for.gain_db and 0 < (made_for.gain_db or 0) - (taken.gain_db or 0) < 1:
        taken = msgspec.structs.replace(taken, gain_db=made_for.gain_db)  # a driver had reported a fraction it cut off
    require_fit(made_for, taken, name)
    if calibration.age_days() > settings.calibration.max_age_days and source.radio.identity is not None:
        _log.warning(f"The calibration is {calibration.age_days():.0f} days old. Calibrate again.")
    if inaudible := [channel for channel in front.excluded if channel not in exclude]:
        _log.info(f"These channels cannot be heard, and stay unknown: {name_channels(inaudible, source.plan)}.")
    return front


def starting_survey(front: FrontEnd) -> Survey:
    """The noise survey that a recording carries, or else a new one."""
    session = front.radio.session
    stored = None if session is None else front.restore(session.survey, session.evidence)
    if stored is None and session is not None and session.spans_only:
        raise InputError("the recording's metadata is damaged: its noise survey does not fit its band")
    return stored or front.survey()


def build_decider(front: FrontEnd, policy: str) -> Decider:
    """A controller for a front end, with its kernels compiled."""
    leaks = front.effective.leaks if front.effective else ()
    build = partial(Decider, front.problem(), policy, front.slot_mates, front.round_slots, leaks)
    rehearsal = build()
    rehearsal.absorb({0: 1.0})
    rehearsal.learn(rehearsal.decide(lambda groups: [1.0] * len(groups)))
    return build(stored=None if front.radio.spans_left() is None else partial(stored_tests, front))


def build_checks(source: Source, front: FrontEnd) -> Checks | None:
    if not (source.settings.detect.checked and isinstance(front, Windowed)):
        return None
    return Checks(front, source.settings.detect, source.interval_s)


def build_schedule(
    source: Source,
    front: FrontEnd,
    decider: Decider,
    claims: Claims,
    grants: Grants,
    outbox: Outbox,
    recheck: Recheck | None,
) -> Schedule:
    """The watch where it is wanted and can be had, or else a patrol. Otherwise, tests after the decision."""
    sensing, plan = source.settings.sensing, source.plan
    is_hopping = front.unwatched is not None and len(front.windows) > 1
    beacons_hz = np.array(sensing.beacons_hz)[:, None]
    rules = Rules(
        min_hold_s=max(sensing.min_hold_s, sensing.hop_hold_s * is_hopping),
        # Neither the watch nor a patrol knows a bound on misses, or hears a feature.
        needs_tests=sensing.max_miss is not None or bool(source.settings.detect.checked),
        has_beacons=np.asarray(((plan.lows_hz <= beacons_hz) & (beacons_hz < plan.highs_hz)).any(axis=0)),
        hears_lora="lora" in source.settings.detect.features,
    )
    if rules.hears_lora:
        _check_lora(front)
    if front.unwatched is None and isinstance(front, Windowed):
        if front.isolated_tests and source.settings.run.record:
            _log.warning("With --need on this band the recording holds only the tests, so its replay has no watch.")
        needs_tests = rules.needs_tests or recheck is not None  # it would take a retuning for users who leave
        return Watching(front, claims, grants, outbox, rules._replace(needs_tests=needs_tests))
    if _wants_every_sample(source) and (front.beat is None or len(front.windows) == 1):
        instead = "A patrol takes its place" if front.beat else "Channels are granted until their decision expires"
        _log.warning(f"There is no watch, because {front.unwatched}. {instead}.")
    if front.beat is not None:
        return Patrolling(front, decider, claims, grants, outbox, rules, recheck)
    return Following(front, decider, claims, source.interval_s, rules.min_hold_s)


def _check_lora(front: FrontEnd) -> None:
    if (too_narrow := np.flatnonzero(bandwidths_hz(front.plan.widths_hz) == 0)).size == front.plan.channels:
        raise InputError("--detect lora needs channels of 125 kHz or more, each centred on a LoRa channel")
    if too_narrow.size:
        _log.warning(f"{too_narrow.size} of the channels are under 125 kHz wide, so no LoRa is sought in them.")
    if front.unwatched is not None:
        _log.warning(
            f"LoRa below the noise goes unheard. That takes the watch, and there is none because {front.unwatched}. "
            "Give --claims or --watch, and --need if the band takes several tunings."
        )


def build_focus(source: Source, front: FrontEnd) -> Focus | None:
    """With --need, unless it costs nothing to listen to all."""
    need, channels, excluded = source.settings.sensing.need, source.plan.channels, set(front.excluded)
    if need is None or (len(front.windows) == 1 and (front.unwatched is None or front.slot_mates)):
        return None
    all_places = front.slot_mates or [[channel] for channel in range(channels)]
    places = [place for mates in all_places if (place := [channel for channel in mates if channel not in excluded])]
    wanted = need if front.slot_mates else need + 1  # a spare costs a group nothing
    return Focus(places, channels, wanted, 1 if front.unwatched is None else len(places), source.interval_s)


def build_recheck(front: FrontEnd) -> Recheck | None:
    """For a radio whose settings can change unseen, and for a replay of its run."""
    return Recheck(front.unwatched is None, front.beat is not None) if _changes_unseen(front) else None


def _changes_unseen(front: FrontEnd) -> bool:
    session = front.radio.session
    return front.radio.traits.changes_unseen if session is None else session.changes_unseen


def wants_watch(asked: bool | None, claims: str | None, is_live: bool) -> bool:
    """On the air a sensor hears its own MAC, so there the default is to watch only if the MAC makes claims."""
    return _has_claims(claims) or not is_live if asked is None else asked


def _has_claims(endpoint: str | None) -> bool:
    return (endpoint or "none").lower() != "none"


def _wants_watch(source: Source) -> bool:
    sensing, is_live = source.settings.sensing, not source.radio.traits.origin
    return wants_watch(sensing.watch, source.settings.stream.claims, is_live)


def _wants_every_sample(source: Source) -> bool:
    """``digital`` is the mixer's twin, so it patrols unless it is told to watch."""
    sensing = source.settings.sensing
    return _wants_watch(source) if sensing.front_end == "filterbank" else bool(sensing.watch)


def session_of(source: Source, front: FrontEnd, survey: Survey) -> Session:
    """What a recording of this run must carry."""
    traits, settings = source.radio.traits, stored_settings(source.settings)
    if front.unwatched is not None and not traits.origin:  # a replay's default would differ
        settings["sensing"]["watch"] = None if front.beat else False
    return Session(
        is_patrolled=front.beat is not None,
        changes_unseen=_changes_unseen(front),
        settings=settings,
        survey=survey.levels,
        evidence=survey.evidence,
        clip_level=traits.clip_level,
        quantum=traits.quantum,
        spans_only=front.isolated_tests or not traits.unbroken,
        slots=front.slots,
        windows=list(front.windows),
        direct_conversion=traits.direct_conversion,
        costs=front.costs,
        calibration=msgspec.to_builtins(front.effective.calibration) if front.effective else None,
        tx_rate_hz=front.tx_rate_hz,
    )


def conditions(source: Source, front: FrontEnd | None = None) -> Conditions:
    """The settings that a calibration depends on: those asked for, and with a front end those that the radio took."""
    settings, plan, radio = source.settings, source.plan, source.radio
    asked = Conditions(
        radio=radio.identity,
        front_end=settings.sensing.front_end or "filterbank",
        center_hz=plan.center_hz,
        channels=plan.channels,
        channel_width_hz=plan.narrowest_hz,
        listed_hz=[] if plan.is_even else np.column_stack([plan.centers_hz, plan.widths_hz]).tolist(),
        antenna=radio.antenna,
    )
    if settings.sensing.front_end == "analog":
        tx_gain_db = settings.analog.tx_gain_db
        asked = msgspec.structs.replace(
            asked, if_hz=settings.analog.if_hz, tx_gain_db="default" if tx_gain_db is None else tx_gain_db
        )
    if front is None:
        return asked
    gain_db = settings.radio.gain_db if radio.identity is None else radio.gain_db
    tunings_hz = [window.center_hz for window in front.windows] or None
    return msgspec.structs.replace(asked, sample_rate_hz=radio.sample_rate_hz, gain_db=gain_db, tunings_hz=tunings_hz)


def _front_end(source: Source, brief: Brief) -> FrontEnd:
    match brief.sensing.front_end:
        case "analog":
            return Analog(source.radio, brief, source.settings.analog)
        case "digital":
            return Digital(source.radio, brief)
        case _:
            return Filterbank(source.radio, brief)


def _calibration_for(source: Source) -> Calibration | None:
    session = source.radio.session
    if source.settings.calibration.file is not None:
        return load(Path(source.settings.calibration.file).expanduser())
    if session is None or session.calibration is None:
        return None
    calibration = parse(session.calibration, "the recording's calibration")
    try:
        require_fit(calibration.conditions, conditions(source), "in the recording")
    except InputError as error:
        _log.info(f"Sensing uncalibrated, because {error}.")
        return None
    return calibration
