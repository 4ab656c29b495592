"""From a calibration to what planning and deciding need: the effective matrix B, in the sensor's units."""

from dataclasses import dataclass

import numpy as np

from sdr_sense.calibration.file import Calibration
from sdr_sense.errors import InputError
from sdr_sense.jit import Bools, Floats
from sdr_sense.policies.leaks import Leak
from sdr_sense.settings.schema import SensingSettings
from sdr_sense.settings.units import from_db

_DEAF = from_db(-15)  # of the median channel's sensitivity
_FAINT = 0.1  # of the receiver's own noise


@dataclass(frozen=True)
class Effective:
    """Tone j has the power a_j^2 = c / (R_jj s_j), where s_j is channel j's weakest signal.

    So the weakest signal adds the same energy, ``min_snr``, to a test whichever channel it is in.
    """

    min_snr: float
    audible: Bools
    noise: Floats
    """Each tone's folded noise, leaks of noise included, in the sensor's units."""
    heard: Floats
    """The same as a raw energy, for a tone of the calibration's amplitude."""
    amplitudes: Floats
    unit: float
    """The raw energy of one of the sensor's units."""
    receiver_noise: float
    leaks: list[Leak]
    max_group: int | None
    mw_per_unit: Floats | None
    """Each channel's input power for one unit of energy, if the known signal's level was given."""
    calibration: Calibration


def effective(calibration: Calibration, sensing: SensingSettings) -> Effective:
    """Equalise the channels for the weakest signal that the settings name."""
    noise, channels = np.array(calibration.noise), calibration.conditions.channels
    wanted, heard = np.zeros(channels), np.zeros(channels)
    responses = [response for response in calibration.responses if response.tone >= 0]
    for response in responses:
        heard[response.tone] += response.energy * noise[response.channel]
        if response.tone == response.channel:
            wanted[response.tone] = response.energy
    audible = wanted * noise > _FAINT * calibration.receiver_noise
    if not audible.any():
        raise InputError("the calibration hears none of the channels; check the rig and calibrate again")
    signal_mw = None if calibration.signal_dbm is None else from_db(calibration.signal_dbm)
    if sensing.min_signal_dbm is None:
        min_snr = from_db(sensing.min_snr_db)
        weakest = min_snr * noise
    elif signal_mw is None:
        raise InputError("sensing.min_signal_dbm needs a calibration that was given --signal-dbm")
    else:
        weakest = np.full(channels, from_db(sensing.min_signal_dbm) / signal_mw)
        min_snr = float(weakest[0] / np.median(noise[audible]))
    strength = wanted * weakest
    if calibration.conditions.front_end == "analog":  # every tone would have to be as weak as the weakest
        audible &= strength > _DEAF * np.median(strength[audible])
    else:
        audible &= strength > 0
    strength[~audible], heard[~audible] = np.median(strength[audible]), np.median(heard[audible])
    unit = float(strength.min() / min_snr)
    return Effective(
        min_snr=min_snr,
        audible=audible,
        noise=min_snr * heard / strength,
        heard=heard,
        amplitudes=calibration.tone_amplitude * np.sqrt(strength.min() / strength),
        unit=unit,
        receiver_noise=calibration.receiver_noise / unit,
        leaks=[
            Leak(r.tone, r.channel, float(r.energy * weakest[r.channel] / strength[r.tone]))
            for r in responses
            if r.tone != r.channel
        ],
        max_group=calibration.trusted_group,
        mw_per_unit=None if signal_mw is None else signal_mw * np.where(audible, weakest, np.nan) / min_snr,
        calibration=calibration,
    )
