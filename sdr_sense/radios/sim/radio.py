"""A radio that receives a scene, directly or through an external mixer that its own transmitter drives."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sdr_sense.errors import InputError
from sdr_sense.jit import Bools, Samples, Singles
from sdr_sense.model.channels import ChannelPlan
from sdr_sense.model.costs import Costs
from sdr_sense.radios.base import Block, Change, Radio, Traits
from sdr_sense.radios.sim import kernels
from sdr_sense.radios.sim.mac import SimulatedMac
from sdr_sense.radios.sim.rig import Rig
from sdr_sense.radios.sim.scene import Scene, Source, busy_channels, subkey
from sdr_sense.settings.schema import RigSettings, SimSettings
from sdr_sense.settings.units import format_rate, from_db

_DAC_BITS = 15
MIXER_GAIN_DB = 18.0
MAX_MIXER_CHANNELS = 512
"""The survey of so many takes minutes, and its time grows with the cube of their number."""
LINK_RATE_HZ = 2.5e6
_BLOCK_S = 1e-3  # to set the rendering of a block up
_RENDERING_MARGIN = 2.0  # what lies beside a window is rendered too
_MOMENTS = 512  # in an interval, at which the truth is looked up
_KEPT_WAVEFORMS = 256
_TOP_RATE_HZ = 25e6  # of a radio that hops
_CHUNK = 1 << 18  # samples rendered at once


class SimRadio(Radio):
    """Bit-exact: a sample depends only on the seed, its position in time, and the settings in force.

    Once ``prepare_tx`` has been called, the receiver is wired to the mixer's output. That is the scene times the
    conjugate of the transmitted waveform, so a signal at RF appears at RF minus the tone's frequency.
    """

    def __init__(self, scene: Scene, adc_bits: int = 14, rig: Rig | None = None) -> None:
        super().__init__()
        self.identity, self.generator = "sim", self
        self.rig = rig
        self.plan: ChannelPlan | None = None
        """The channels of the scene's users, if it has one for each."""
        self.change_s = 0.0
        """What a change of its tones or its tuning costs."""
        self._streams_all = False
        self._flaws = RigSettings() if rig is None else rig.settings
        self.connect(scene)
        self._full_scale = 2 ** (adc_bits - 1)
        self.traits = Traits(origin=("simulated",), clip_level=1 - 1 / self._full_scale, quantum=1 / self._full_scale)
        self.sample_rate_hz = 1e6
        self.center_hz = 0.0
        self._tx_center_hz: float | None = None
        self._tx_rate_hz = 0.0
        self._tx_gain_db = 0.0
        self._lo: Singles | None = None
        self._played: dict[int, tuple[Samples, Singles]] = {}
        """By their identities, waveforms and what the mixer got of each. It holds if they cannot have changed."""
        self._heard_until_s = 0.0
        self._noise_key = subkey(scene.seed, 4)

    def connect(self, scene: Scene) -> None:
        """Put another scene at the input."""
        self.scene = scene
        self._heard = scene if self.rig is None else self.rig.shape(scene)

    def put_on_input(self, sources: list[Source]) -> None:
        """Replace the scene's transmitters, and keep its noise."""
        self.connect(Scene(sources, self.scene.noise_per_hz, self.scene.epoch_s, self.scene.seed))

    def terminate(self) -> None:
        self.put_on_input([])

    def send_carrier(self, center_hz: float, over_noise_db_hz: float) -> None:
        self.put_on_input([Source(center_hz, 0.0, self.scene.noise_per_hz * from_db(over_noise_db_hz), "carrier")])

    def truly_on_air(self, seq: int) -> Bools:
        moments = _MOMENTS if any(source.traffic for source in self.scene.sources[:1]) else 1
        times_s = (seq + (np.arange(moments) + 0.5) / moments) * self.scene.epoch_s
        users = self.scene.on_air(seq, times_s)
        return users if self.plan is None else busy_channels(self.plan, self.scene, users)

    def add_mac(self, settings: SimSettings, plan: ChannelPlan) -> None:
        """Put a transmitter beside the receiver."""
        self.mac = SimulatedMac(
            settings, plan, self.scene.noise_per_hz, self._heard.guests, lambda: self._heard_until_s
        )

    def limit_link(self, streams_all: bool) -> None:
        """Be like a radio behind a slow link, which hops and takes short blocks. A real band is too wide to render.

        With ``streams_all`` it still delivers one window without gaps, however wide.
        """
        self.traits = replace(self.traits, easy_rate_hz=LINK_RATE_HZ, max_rate_hz=_TOP_RATE_HZ)
        self._streams_all = streams_all

    def costs(self, changes: Sequence[Change]) -> Costs:
        if self._tx_center_hz is not None:
            return Costs(change_s=self.change_s)
        return Costs() if len(changes) == 1 and self.traits.unbroken else self._block_costs()

    def dead_time_s(self, count: int) -> float:
        costs = self._block_costs()
        return costs.overhead_s + (costs.stretch - 1) * count / self.sample_rate_hz

    def _block_costs(self) -> Costs:
        is_limited = math.isfinite(self.traits.easy_rate_hz)
        return Costs(self.change_s + _BLOCK_S, self._stretch()) if is_limited else Costs(self.change_s)

    def _stretch(self) -> float:
        return max(1.0, round(_RENDERING_MARGIN * self.sample_rate_hz / LINK_RATE_HZ, 2))

    def keep_streaming(self) -> str | None:
        return None if self.traits.unbroken else f"the simulator delivers {format_rate(LINK_RATE_HZ)} without gaps"

    def describe_wait(self) -> str:
        return f"{super().describe_wait()} The simulator starts slowly with many --channels or a long --interval."

    def set_sample_rate(self, rate_hz: float) -> float:
        self.sample_rate_hz = rate_hz
        self.traits = replace(self.traits, unbroken=self._streams_all or rate_hz <= self.traits.easy_rate_hz)
        return rate_hz

    def tune(self, center_hz: float) -> float:
        self.center_hz = center_hz
        return center_hz

    def set_gain(self, gain_db: float) -> float:
        self.gain_db = gain_db
        return gain_db

    def prepare_tx(self, center_hz: float, rate_hz: float, gain_db: float | None) -> float:
        if max(len(self.scene.sources), rate_hz / self.sample_rate_hz) > MAX_MIXER_CHANNELS:
            raise InputError(
                f"the simulated mixer takes at most {MAX_MIXER_CHANNELS} channels, gaps included, since it renders the "
                "whole band for each tone; give fewer --channels, or --front-end filterbank or digital"
            )
        self._tx_center_hz, self._tx_gain_db = center_hz, gain_db or 0.0
        self._tx_rate_hz = self.sample_rate_hz * math.ceil(rate_hz / self.sample_rate_hz - 1e-9)
        return self._tx_rate_hz

    def tune_tx(self, center_hz: float) -> None:
        self._tx_center_hz = center_hz

    def transmit(self, waveform: Samples, label: str = "") -> None:
        if self._tx_center_hz is None:
            raise InputError("the transmitter has not been set up")
        if len(self._played) > _KEPT_WAVEFORMS:
            self._played.clear()
        if waveform.flags.writeable or id(waveform) not in self._played:
            self._played[id(waveform)] = waveform, self._through_the_rig(waveform)
        self._lo = self._played[id(waveform)][1]

    def _through_the_rig(self, waveform: Samples) -> Singles:
        lo = kernels.on_grid(np.clip(waveform.view(np.float32), -1, 1), _DAC_BITS)
        if self.rig is not None:
            lo = kernels.on_grid(
                self.rig.distort_lo(lo.view(np.complex64), self._tx_rate_hz).view(np.float32), _DAC_BITS
            )
        return lo

    def stop_tx(self) -> None:
        self._lo = None

    def receive(self, count: int, not_before_s: float) -> Block:
        first = round(not_before_s * self.sample_rate_hz)
        return self._as_block(self.codes(first, count), first, first + count)

    def receive_each(self, waveforms: Sequence[Samples], count: int, change_s: float, not_before_s: float) -> Block:
        """The same samples as ``transmit`` and ``receive`` would give, but the scene is rendered only once."""
        rate_hz, factor = self.sample_rate_hz, self._oversampling()
        period = round(change_s * rate_hz) + count
        firsts = [round(not_before_s * rate_hz) + period * (k + 1) - count for k in range(len(waveforms))]
        wide, codes = self._wide(firsts[0], firsts[-1] + count - firsts[0], factor), []
        for first, waveform in zip(firsts, waveforms, strict=True):
            self.transmit(waveform)
            part = wide[2 * factor * (first - firsts[0]) :][: 2 * factor * (count + kernels.DECIMATOR_SPAN)]
            codes.append(self._converted(self._narrow(part.copy(), first, count, factor), first))
        return self._as_block(np.concatenate(codes), firsts[0], firsts[-1] + count)

    def give_back(self, tests: int, heard_until_s: float) -> None:
        self._heard_until_s = heard_until_s

    def _as_block(self, codes: NDArray[np.int16] | Singles, first: int, end: int) -> Block:
        if self.clock.end_s:
            self._heard_until_s = max(self._heard_until_s, end / self.sample_rate_hz)
        samples = codes.astype(np.float32) / np.float32(self._full_scale)
        return Block(samples.view(np.complex64), first / self.sample_rate_hz)

    def look(self, count: int, time_s: float = 0.0) -> Block:
        """A simulation has a past, so a survey sees none of what is to come."""
        return super().look(count, self.clock.end_s - time_s - count / self.sample_rate_hz)

    def codes(self, first: int, count: int) -> NDArray[np.int16]:
        """The ADC's output from sample ``first`` on, as interleaved I and Q."""
        codes = np.empty(2 * count, np.int16)
        factor = self._oversampling()
        chunk = max(1024, _CHUNK // factor)
        for done in range(0, count, chunk):
            if done:
                self.clock.check_stop()
            volts = self._baseband(first + done, min(chunk, count - done), factor)
            codes[2 * done : 2 * done + len(volts)] = self._converted(volts, first + done)
        return codes

    def _converted(self, volts: Singles, first: int) -> Singles:
        volts *= np.float32(self._full_scale * math.sqrt(from_db(self.gain_db)))
        if self.rig is not None:
            self.rig.distort_rx(volts, first, self.sample_rate_hz)
        np.maximum(np.rint(volts, out=volts), -self._full_scale, out=volts)
        np.minimum(volts, self._full_scale - 1, out=volts)
        return volts

    def _oversampling(self) -> int:
        if self._tx_center_hz is not None:
            return round(self._tx_rate_hz / self.sample_rate_hz)
        center_hz, edge_hz = self.center_hz + self._flaws.frequency_error_hz, self.sample_rate_hz / 2
        astride = [
            s.width_hz
            for s in self._heard.sources
            if abs(abs(s.center_hz - center_hz) - edge_hz) < s.width_hz / 2
            and not s.is_white_across(center_hz, 2 * edge_hz)
        ]
        return math.ceil(1 + 2 * max(astride, default=0) / self.sample_rate_hz)

    @property
    def _heard_center_hz(self) -> float:
        return self.center_hz + (self._tx_center_hz or 0.0) + self._flaws.frequency_error_hz

    def _baseband(self, first: int, count: int, factor: int) -> Singles:
        if factor == 1 and self._tx_center_hz is None:
            return self._heard.render(self._heard_center_hz, self.sample_rate_hz, first, count)
        return self._narrow(self._wide(first, count, factor), first, count, factor)

    def _wide(self, first: int, count: int, factor: int) -> Singles:
        """The oversampled scene that some samples are filtered from."""
        wide_first, wide_count = (
            (first - kernels.DECIMATOR_SPAN // 2) * factor,
            (count + kernels.DECIMATOR_SPAN) * factor,
        )
        return self._heard.render(self._heard_center_hz, self.sample_rate_hz * factor, wide_first, wide_count)

    def _narrow(self, wide: Singles, first: int, count: int, factor: int) -> Singles:
        wide_first = (first - kernels.DECIMATOR_SPAN // 2) * factor
        if self._tx_center_hz is not None:
            drive = np.float32(math.sqrt(from_db(MIXER_GAIN_DB + self._tx_gain_db)))
            kernels.mix(wide, np.zeros(2, np.float32) if self._lo is None else self._lo * drive, wide_first)
        narrow = kernels.decimate(wide, kernels.decimator(factor), factor, count)
        if self._tx_center_hz is not None:
            power = (
                self.scene.noise_per_hz * self.sample_rate_hz * from_db(MIXER_GAIN_DB + self._flaws.receiver_noise_db)
            )
            kernels.add_noise(narrow, self._noise_key, first, np.float32(math.sqrt(power)), kernels.GAUSSIAN)
        return narrow
