"""Noticing samples that are read in the wrong format, which gives noise at full scale and no error."""

import logging

import numpy as np
from numpy.typing import NDArray

from sdr_sense.recordings.formats import Encoding

HEAD_BYTES = 1 << 16
_FEWEST_BYTES = 1 << 10
_CANDIDATES = "cu8", "ci8", "cf32_le", "ci16_le", "ci16_be"
_HIGHEST_RMS = 0.5  # of full scale. Bytes that mean something else spread over the whole range, which gives 0.58.
_MOST_IMBALANCE = 4.0  # of I and Q. A high byte read as Q is far weaker than a low byte read as I.
_FLOAT_RANGE = 1e-12, 1e9
_log = logging.getLogger(__name__)


def warn_if_misread(head: NDArray[np.uint8], encoding: Encoding, name: object) -> None:
    """If the first bytes make no sense as stated, and do in another format, say so."""
    if len(head) < _FEWEST_BYTES or encoding.real_valued or _is_plausible(head, encoding):
        return
    by_likeness = sorted(_CANDIDATES, key=lambda other: Encoding.of(other).sample_bytes != encoding.sample_bytes)
    for other in by_likeness:
        if _is_plausible(head, Encoding.of(other)):
            _log.warning(
                f"The samples of {name} make no sense in the format given, but do as {other}. Try --format {other}."
            )
            return


def _is_plausible(head: NDArray[np.uint8], encoding: Encoding) -> bool:
    samples = np.zeros(len(head) // encoding.sample_bytes, np.complex64)
    encoding.decode(head[: len(samples) * encoding.sample_bytes], samples)
    with np.errstate(invalid="ignore"):
        sizes = np.abs(samples.view(np.float32).astype(np.float64)).reshape(-1, 2)
    if encoding.kind == "f":
        smallest, largest = _FLOAT_RANGE
        return bool(np.mean((sizes == 0) | ((smallest < sizes) & (sizes < largest))) > 0.99)
    weaker, stronger = np.sort(np.sqrt(np.mean(sizes**2, axis=0)))
    return bool(stronger < _HIGHEST_RMS and stronger <= _MOST_IMBALANCE * max(weaker, encoding.quantum))
