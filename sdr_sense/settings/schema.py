"""Every setting, with its range. docs/settings.md explains them. None means that the run works the value out."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

SETTINGS_VERSION = 1
MAX_CHANNELS = 4096
DEFAULT_SENSOR_ID = "sdr-sense"
MAX_FREQUENCY_HZ = 1e12
MIN_RATE_HZ, MAX_RATE_HZ = 1.0, 1e10

FrontEndName = Literal["analog", "digital", "filterbank"]
Waveform = Literal["noise", "single-carrier", "ofdm", "carrier", "atsc", "dvb-t", "lte"]
Feature = Literal["atsc", "dvb-t", "lte", "lora"]
Frequency = Annotated[float, Meta(ge=0, le=MAX_FREQUENCY_HZ)]
Rate = Annotated[float, Meta(ge=MIN_RATE_HZ, le=MAX_RATE_HZ)]
Decibels = Annotated[float, Meta(ge=-200, le=200)]
FeatureSnr = Annotated[float, Meta(ge=-35, le=10)]
Probability = Annotated[float, Meta(ge=0, le=1)]
Spread = Annotated[float, Meta(ge=0, le=40)]
Positive = Annotated[float, Meta(ge=1e-9, le=1e9)]
Channel = Annotated[int, Meta(ge=0, lt=MAX_CHANNELS)]
Name = Annotated[str, Meta(max_length=64)]
Slots = Annotated[int, Meta(ge=2, le=4096)]
Text = Annotated[str, Meta(min_length=1, max_length=4096)]


class Section(Struct, frozen=True, kw_only=True):
    """A table of the settings file."""


class RadioSettings(Section, frozen=True):
    device: Text = "sim"
    sample_rate_hz: Rate | None = None
    gain_db: Decibels | None = None
    tuned_hz: Frequency | None = None
    offset_hz: Annotated[float, Meta(ge=-MAX_FREQUENCY_HZ, le=MAX_FREQUENCY_HZ)] = 0.0
    swap_iq: bool = False
    remove_dc: bool = False
    passband_hz: Rate | None = None
    format: Text | None = None
    stream: Annotated[int, Meta(ge=0, le=1023)] | None = None
    antenna: Text | None = None
    settle_s: Annotated[float, Meta(ge=0, le=1)] = 0.002


class ListedChannel(Section, frozen=True, kw_only=True):
    center_hz: Annotated[float, Meta(ge=-MAX_FREQUENCY_HZ, le=MAX_FREQUENCY_HZ)]
    width_hz: Rate
    name: Name = ""


class BandSettings(Section, frozen=True):
    plan: Text | None = None
    file: Text | None = None
    list: Annotated[tuple[ListedChannel, ...], Meta(max_length=MAX_CHANNELS)] = ()
    start_hz: Frequency | None = None
    stop_hz: Frequency | None = None
    center_hz: Frequency | None = None
    channels: Annotated[int, Meta(ge=1, le=MAX_CHANNELS)] | None = None
    channel_width_hz: Rate | None = None
    names: tuple[Name, ...] = ()
    exclude: tuple[Channel | Name, ...] = ()


class SensingSettings(Section, frozen=True):
    front_end: FrontEndName | None = None
    policy: Literal["greedy", "direct", "fast", "optimal", "adaptive"] = "greedy"
    objective: Literal["idle", "busy"] = "idle"
    interval_s: Annotated[float, Meta(ge=1e-5, le=3600)] | None = None
    min_snr_db: Annotated[float, Meta(ge=-30, le=80)] = 6.0
    min_signal_dbm: Decibels | None = None
    narrowest_signal_hz: Rate | None = None
    slots: Slots | None = None
    min_dwell_s: Annotated[float, Meta(ge=0, le=3600)] | None = None
    max_group: Annotated[int, Meta(ge=1, le=16)] | None = None
    idle_prior: Annotated[float, Meta(gt=0, lt=1)] = 0.8
    reward: Positive | tuple[Positive, ...] = 1.0
    penalty: Positive | tuple[Positive, ...] = 10.0
    max_miss: Annotated[float, Meta(ge=1e-12, le=0.5)] | None = None
    noise_uncertainty_db: Annotated[float, Meta(ge=0, le=20)] = 0.0
    signal_fill: Annotated[float, Meta(ge=0.01, le=1)] = 0.7
    watch: bool | None = None
    need: Annotated[int, Meta(ge=1, le=MAX_CHANNELS)] | None = None
    min_hold_s: Annotated[float, Meta(ge=0, le=1e7)] = 0.0
    hop_hold_s: Annotated[float, Meta(ge=0, le=1e7)] = 0.0
    beacons_hz: Annotated[tuple[Frequency, ...], Meta(max_length=MAX_CHANNELS)] = ()


class DetectSettings(Section, frozen=True):
    features: tuple[Feature, ...] = ()
    atsc_snr_db: FeatureSnr = -21.0
    dvb_t_snr_db: FeatureSnr = -12.0
    lte_snr_db: FeatureSnr = -10.0
    recheck_s: Positive | None = None
    error_ppm: Annotated[float, Meta(ge=0, le=200)] = 20.0

    @property
    def checked(self) -> tuple[Feature, ...]:
        """The features that are sought in checks before a decision. LoRa comes in packets, so the watch hears it."""
        return tuple(name for name in dict.fromkeys(self.features) if name != "lora")


class NoiseSettings(Section, frozen=True):
    floor_dbfs: Decibels | None = None
    relearn_s: Positive | None = None


class AnalogSettings(Section, frozen=True):
    if_hz: Frequency = 400e6
    tx_gain_db: Decibels | None = None


class SimSettings(Section, frozen=True):
    idle_probability: Probability = 0.8
    persistence: Probability = 0.9
    snr_db: tuple[Decibels, Decibels] | None = None
    waveforms: Annotated[tuple[Waveform, ...], Meta(min_length=1)] = ("noise", "single-carrier", "ofdm")
    shadowing_db: Spread = 0.0
    fill: Annotated[float, Meta(ge=0.01, le=2)] = 0.8
    always_busy: tuple[Channel, ...] = ()
    always_idle: tuple[Channel, ...] = ()
    noise_dbfs: Decibels | None = None
    adc_bits: Annotated[int, Meta(ge=4, le=16)] = 14
    publish_truth: bool = False
    traffic: Literal["intervals", "frames", "packets", "roaming", "fading"] = "intervals"
    burst_s: Annotated[float, Meta(ge=1e-5, le=3600)] = 0.005
    period_s: Annotated[float, Meta(ge=1e-4, le=3600)] | None = None
    roamers: Annotated[int, Meta(ge=1, le=MAX_CHANNELS)] = 6
    change_s: Annotated[float, Meta(ge=0, le=1)] = 0.0
    mac: Literal["none", "silent", "claiming", "remote"] = "none"
    mac_snr_db: Decibels = 40.0


class RigSettings(Section, frozen=True):
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0
    tone_ripple_db: Spread = 0.0
    channel_ripple_db: Spread = 0.0
    noise_spread_db: Spread = 0.0
    image_db: Decibels | None = None
    lo_leakage_dbfs: Decibels | None = None
    adjacent_db: Decibels | None = None
    intermodulation_db: Decibels | None = None
    receiver_noise_db: Decibels = -35.0
    iq_gain_db: Annotated[float, Meta(ge=-20, le=20)] = 0.0
    iq_phase_deg: Annotated[float, Meta(ge=-45, le=45)] = 0.0
    frequency_error_hz: Annotated[float, Meta(ge=-1e9, le=1e9)] = 0.0
    drift_db: Annotated[float, Meta(ge=0, le=6)] = 0.0
    drift_period_s: Positive = 600.0


class CalibrationSettings(Section, frozen=True):
    file: Text | None = None
    max_age_days: Positive = 30.0
    signal: Text | None = None
    signal_dbm: Decibels | None = None
    signal_s: Annotated[float, Meta(ge=0.01, le=3600)] = 8.0
    tx_gain_db: Decibels | None = None


class StreamSettings(Section, frozen=True):
    publish: Text = "tcp://127.0.0.1:5556"
    sensor_id: Annotated[str, Meta(min_length=1, max_length=256)] = DEFAULT_SENSOR_ID
    gnuradio: Text | None = None
    claims: Text | None = None
    secret_key: Text | None = None
    allowed_keys: Text | tuple[Text, ...] = ()
    allow_insecure: bool = False


class RunSettings(Section, frozen=True):
    intervals: Annotated[int, Meta(ge=0)] | None = None
    duration_s: Positive | None = None
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] | None = None
    pace: bool | None = None
    spin: bool | None = None
    align: bool = False
    record: Text | None = None
    events: Text | None = None
    spectrum_csv: Text | None = None
    spectrum_period_s: Annotated[float, Meta(ge=1, le=86400)] = 1.0
    history: Text | None = None
    history_period_s: Annotated[float, Meta(ge=1e-3, le=86400)] | None = None
    loop: bool = False


class Settings(Section, frozen=True):
    version: int = SETTINGS_VERSION
    radio: RadioSettings = field(default_factory=RadioSettings)
    band: BandSettings = field(default_factory=BandSettings)
    sensing: SensingSettings = field(default_factory=SensingSettings)
    detect: DetectSettings = field(default_factory=DetectSettings)
    noise: NoiseSettings = field(default_factory=NoiseSettings)
    analog: AnalogSettings = field(default_factory=AnalogSettings)
    sim: SimSettings = field(default_factory=SimSettings)
    rig: RigSettings = field(default_factory=RigSettings)
    calibration: CalibrationSettings = field(default_factory=CalibrationSettings)
    stream: StreamSettings = field(default_factory=StreamSettings)
    run: RunSettings = field(default_factory=RunSettings)
