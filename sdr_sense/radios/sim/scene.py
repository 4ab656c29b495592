"""What is on the air: primary users and noise, as a function of time alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sdr_sense.errors import InputError
from sdr_sense.jit import Bools, Floats, Samples, Singles
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.radios.sim import broadcast, kernels
from sdr_sense.radios.sim.traffic import Traffic
from sdr_sense.settings.schema import SimSettings, Waveform
from sdr_sense.settings.units import from_db

_DEFAULT_PERIODS_S = {"frames": 0.01, "packets": 0.5, "roaming": 0.2, "fading": 0.1}
_KINDS = {"noise": kernels.NOISE, "single-carrier": kernels.SINGLE_CARRIER, "ofdm": kernels.OFDM}
_ONE = 1 << 32


def subkey(seed: int, *path: int) -> int:
    """An independent key for one part of the simulation."""
    for step in path:
        seed = int(kernels.scramble(seed, step + 1)) >> 1
    return seed


def uniform(seed: int, *path: int) -> float:
    """A number in [0, 1) that depends on its arguments alone."""
    return (subkey(seed, *path) >> 39) / 2**24


def _normal(seed: int, *path: int) -> float:
    """The same with a standard normal distribution."""
    return math.sqrt(2) * float(kernels.GAUSSIAN[int(uniform(seed, *path) * len(kernels.GAUSSIAN))])


@dataclass(frozen=True)
class Source:
    """A transmitter. Each epoch it keeps its state with probability ``persistence``, or else redraws it."""

    center_hz: float
    width_hz: float
    power: float
    waveform: Waveform = "noise"
    idle_probability: float = 0.0
    persistence: float = 1.0
    start_s: float = -math.inf
    stop_s: float = math.inf
    traffic: Traffic | None = None
    played: Samples | None = field(default=None, compare=False)
    """Chips of unit power to repeat in place of the waveform's own."""

    def is_white_across(self, center_hz: float, rate_hz: float) -> bool:
        """Whether it is noise that lies flat over all of a band, so that it can be rendered at that band's rate."""
        flat_hz = self.width_hz * (1 - kernels.ROLLOFF) / (1 + kernels.ROLLOFF)
        return (
            self.waveform == "noise"
            and self.played is None
            and abs(self.center_hz - center_hz) + rate_hz / 2 <= flat_hz / 2
        )


class Scene:
    """Sources over white noise. Powers are in units of the ADC's full scale at a gain of 0 dB."""

    def __init__(self, sources: Sequence[Source], noise_per_hz: float, epoch_s: float, seed: int) -> None:
        self.sources = list(sources)
        self.guests: list[Source] = []
        """Transmissions that are added as the run goes."""
        self.noise_per_hz = noise_per_hz
        self.epoch_s = epoch_s
        self.seed = seed
        self._keys = [subkey(seed, 0, i) for i in range(len(sources))]
        self._noise_key = subkey(seed, 1)
        self._chains = (
            np.array([subkey(seed, 2, i) for i in range(len(sources))], np.int64),
            np.array([source.idle_probability for source in sources], np.float64),
            np.array([source.persistence for source in sources], np.float64),
        )

    def active(self, epoch: int) -> Bools:
        """Which sources' chains are on in an epoch."""
        return kernels.markov_states(*self._chains, epoch).astype(np.bool_)

    def on_air(self, epoch: int, times_s: Floats) -> Bools:
        """For each source, whether it transmits at each of some rising times in an epoch."""
        on = np.repeat(self.active(epoch)[:, None], len(times_s), axis=1)
        for row, source, key in zip(on, self.sources, self._keys, strict=True):
            if source.traffic is not None and row[0]:
                row[:] = source.traffic.is_on(key, times_s)
        return on

    def render(self, center_hz: float, rate_hz: float, first: int, count: int) -> Singles:
        """Samples ``first`` onward of the band around a frequency. Sources that would alias are left out."""
        out = np.zeros(2 * count, np.float32)
        kernels.add_noise(out, self._noise_key, first, _amplitude(self.noise_per_hz * rate_hz), kernels.GAUSSIAN)
        per_epoch = self.epoch_s * rate_hz
        for epoch in range(math.floor((first - 1) / per_epoch), math.floor((first + count) / per_epoch) + 1):
            begin, end = max(first, round(epoch * per_epoch)), min(first + count, round((epoch + 1) * per_epoch))
            for index in np.flatnonzero(self.active(epoch)).tolist() if begin < end else ():
                _add_within(out, self.sources[index], self._keys[index], center_hz, rate_hz, first, (begin, end))
        start_s, end_s = (first - 1) / rate_hz, (first + count + 1) / rate_hz
        for guest in (guest for guest in self.guests if guest.start_s < end_s and start_s < guest.stop_s):
            key = subkey(self.seed, 6, round(guest.center_hz))
            _add_within(out, guest, key, center_hz, rate_hz, first, (first, first + count))
        return out


def _add_within(
    out: Singles, source: Source, key: int, center_hz: float, rate_hz: float, first: int, limits: tuple[int, int]
) -> None:
    low, high = round(max(limits[0], source.start_s * rate_hz)), round(min(limits[1], source.stop_s * rate_hz))
    is_white = source.is_white_across(center_hz, rate_hz)
    if low >= high or not (is_white or abs(source.center_hz - center_hz) + source.width_hz / 2 <= rate_hz / 2):
        return
    if source.traffic is not None and not source.traffic.may_be_on(key, low / rate_hz, high / rate_hz):
        return
    span = signal = out[2 * (low - first) : 2 * (high - first)]
    if source.traffic is not None:
        envelope = source.traffic.envelope(key, np.arange(low, high) / rate_hz)
        if not envelope.any():
            return
        signal = np.zeros_like(span)
    if is_white:
        power = source.power * rate_hz * (1 + kernels.ROLLOFF) / source.width_hz
        kernels.add_noise(signal, key, low, _amplitude(power), kernels.GAUSSIAN)
    else:
        _add_source(signal, source, key, center_hz, rate_hz, low)
    if source.traffic is not None:
        span += (signal.view(np.complex64) * envelope).view(np.float32)


def _amplitude(power: float) -> np.float32:
    return np.float32(math.sqrt(power))


def _add_source(out: Singles, source: Source, key: int, center_hz: float, rate_hz: float, first: int) -> None:
    if source.waveform == "atsc":
        for piece in broadcast.atsc_pieces(source.center_hz, source.power):
            _add_source(out, replace(source, **piece._asdict()), key, center_hz, rate_hz, first)
        return
    turn = round((source.center_hz - center_hz) / rate_hz * _ONE) % _ONE
    if source.waveform == "carrier":
        points, place, pace = np.array([1, 0, 1, 0], np.float32), 0, 0
    else:
        chip_rate_hz = source.width_hz / (1 + kernels.ROLLOFF)
        symbol = broadcast.ofdm_symbol(source.waveform, chip_rate_hz, key)
        pace = round((chip_rate_hz if symbol is None else symbol.chip_rate_hz) * kernels.PHASES / rate_hz * _ONE)
        chip, place = divmod(first * pace, kernels.PHASES * _ONE)
        count = kernels.chips_needed((place + len(out) // 2 * pace) // _ONE + 2)
        if source.played is not None:
            chips = source.played.take(np.arange(chip, chip + count) % len(source.played)).view(np.float32)
        elif symbol is not None:
            chips = kernels.prefixed_chips(key, chip, count, symbol.size, symbol.guard, kernels.GAUSSIAN)
        else:
            chips = kernels.chips(_KINDS[source.waveform], key, chip, count, kernels.GAUSSIAN, kernels.CIRCLE)
        points = kernels.shape(chips, kernels.PULSE)
    phase = (key + first * turn) % _ONE
    kernels.add_shifted(out, points, place, pace, phase, turn, _amplitude(source.power), kernels.CIRCLE)


def band_scene(band: ChannelPlan, settings: SimSettings, min_snr_db: float, epoch_s: float, seed: int) -> Scene:
    """One primary user for each channel, so that source i is channel i."""
    for channel in settings.always_busy + settings.always_idle:
        if channel >= band.channels:
            raise InputError(
                f"sim.always_busy or sim.always_idle names channel {channel}, but the last is {band.channels - 1}"
            )
    weakest_db, strongest_db = settings.snr_db or (min_snr_db, min_snr_db + 15)
    shadows_db = [settings.shadowing_db * _normal(seed, 7, i) for i in range(band.channels)]
    strongest_db, span_db = strongest_db + max(shadows_db), strongest_db - weakest_db
    loudest_db = strongest_db if settings.mac == "none" else max(strongest_db, settings.mac_snr_db)
    noise_dbfs = min(-48.0, -18 - loudest_db) if settings.noise_dbfs is None else settings.noise_dbfs
    mean_width_hz = band.narrowest_hz if band.is_even else float(band.widths_hz.mean())
    channel_noise = from_db(noise_dbfs) / band.channels
    idle = dict.fromkeys(settings.always_busy, 0.0) | dict.fromkeys(settings.always_idle, 1.0)
    traffic = _traffic(settings, band.channels)
    if settings.traffic == "roaming":
        idle = {channel: float(channel in settings.always_idle) for channel in range(band.channels)}
    sources = [
        Source(
            center_hz,
            broadcast.signal_width_hz(settings.waveforms[i % len(settings.waveforms)], width_hz, settings.fill),
            channel_noise
            * (width_hz / mean_width_hz)
            * from_db(weakest_db + span_db * uniform(seed, 3, i) + shadows_db[i]),
            settings.waveforms[i % len(settings.waveforms)],
            idle.get(i, settings.idle_probability),
            settings.persistence if traffic is None else 1.0,
            traffic=traffic,
        )
        for i, (center_hz, width_hz) in enumerate(zip(band.centers_hz.tolist(), band.widths_hz.tolist(), strict=True))
    ]
    return Scene(sources, channel_noise / mean_width_hz, epoch_s, seed)


def _traffic(settings: SimSettings, channels: int) -> Traffic | None:
    if settings.traffic == "intervals":
        return None
    period_s = settings.period_s or _DEFAULT_PERIODS_S[settings.traffic]
    if settings.traffic != "roaming":
        return Traffic(settings.traffic, settings.burst_s, period_s)
    open_channels = max(1, channels - len(set(settings.always_idle)))
    return Traffic("packets", settings.burst_s, period_s * open_channels / settings.roamers)


def busy_channels(band: ChannelPlan, scene: Scene, users: Bools) -> Bools:
    """The channels that hold any part of a user's signal. Both have a column for each moment."""
    busy = users.copy()
    for user in np.flatnonzero(users.any(axis=1)).tolist() if len(users) == band.channels else ():
        source, others = scene.sources[user], band.overlaps[user]
        holds = np.abs(band.centers_hz[others] - source.center_hz) < (band.widths_hz[others] + source.width_hz) / 2
        busy[others] |= np.outer(holds, users[user])
    return busy
