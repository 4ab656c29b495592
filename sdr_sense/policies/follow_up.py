"""What to listen to after the decision, when there is no watch."""

from collections.abc import Sequence

from sdr_sense.policies.policy import Groups

_QUIET_PERIOD_SHARES = 4  # a quiet period gets so many times the slots of a held channel: it comes only once


def plan_follow_up(slots: int, unknown: Groups, withheld: Groups, restless: Groups, turn: int) -> Groups:
    """One entry for each slot, out of the given ones.

    Each of ``unknown`` is tested once, in that order, so that the next plan starts from knowledge. The other slots
    go in unbroken runs, which span a user's frame, to the quiet periods and to the users who pause. ``turn`` rotates
    the latter, so that each is listened to at another moment in every interval.
    """
    if not (withheld or restless):
        return unknown[:slots]
    once = unknown[: slots // 2]
    start = turn % max(1, len(restless))
    runs = [(entry, _QUIET_PERIOD_SHARES) for entry in withheld]
    runs += [(entry, 1) for entry in restless[start:] + restless[:start]]
    return once + _share_out(slots - len(once), runs)


def _share_out(slots: int, runs: Sequence[tuple[list[int], int]]) -> Groups:
    total, taken = sum(shares for _, shares in runs), 0
    queue: Groups = []
    for entry, shares in runs:
        taken += shares
        queue += [entry] * max(1, round(slots * taken / total) - len(queue))
    return queue[:slots]
