"""Observations: what every detector says, and all that holds and grants rest on.

An observation is a time, a channel and a state. The channel keeps that state until its next observation.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Observations = NDArray[np.void]
"""In order of time."""
OBSERVATION = np.dtype([("at_s", np.float64), ("channel", np.int64), ("state", np.int64)])

QUIET = 0
"""The channel is being listened to, and has only noise."""

# The channel is unheard, and nothing suggests that a user has come.
UNTESTED = 1
"""The receiver is listening elsewhere."""
MASKED = 2
"""The MAC is sending on another channel, and its signal covers this one."""
CLAIMED = 3
"""The MAC is sending on it."""

# From here on a state forbids transmitting. In the first four the samples could hide a user.
GAP, CLIPPED, INVALID, DROPOUT = 4, 5, 6, 7
LOUD = 8
SUSPECTED = 13
"""Its group was loud, and it is not yet known where the user is."""
FORBIDDING = GAP
REASONS = {GAP: "gap", CLIPPED: "clipped", INVALID: "invalid", DROPOUT: "dropout", LOUD: "signal", SUSPECTED: "signal"}
"""As a withdrawal gives them."""

# The rest are for the holds alone, which never pass them on.
SPLATTER = 9
"""As LOUD, but it began together with a far stronger signal, whose skirt it may be."""
FAINT = 10
"""A moment, not a state: the user is at the limit of hearing, and may be sending while the channel reads quiet."""
GLIMPSED = 11
"""A moment: a user was heard, but not when it started or stopped."""
TESTED = 12
"""A moment: a whole test has found the channel quiet."""

NOTHING: Observations = np.empty(0, OBSERVATION)


def observed(at_s: float, channels: ArrayLike, state: ArrayLike) -> Observations:
    """Of several channels at one time, with one state for all or one for each."""
    rows = np.empty(np.size(channels), OBSERVATION)
    rows["at_s"], rows["channel"], rows["state"] = at_s, channels, state
    return rows


def in_order(rows: Observations) -> Observations:
    """Sorted by time. Those of one moment keep their order."""
    return rows if len(rows) < 2 else rows[np.argsort(rows["at_s"], kind="stable")]
