"""The tests and tunings that a recording of spans dictates, checked against its band."""

from collections.abc import Callable, Sequence

from sdr_sense.errors import InputError
from sdr_sense.frontends.base import FrontEnd
from sdr_sense.model.channels import ChannelPlan, Window
from sdr_sense.policies.policy import Groups


def stored_tests(front: FrontEnd, wished: Callable[[], Groups]) -> Groups:
    """The next round of tests in this interval. Version 1 did not store them, so there they are inferred."""
    session, spans = front.radio.session, front.radio.spans_left() or []
    assert session is not None
    if session.version > 1:
        groups = next((span.tests or [] for span in spans if not span.after_decision), [])
    elif spans and spans[0].seq in session.faults:  # spans are missing, and the decision is void in any case
        groups = wished()
    else:
        groups = front.tests_in(spans, wished())
    return _checked(groups, front)


def stored_follow_up(front: FrontEnd) -> Groups:
    """The next tests or glances that the run made outside its policy's plan."""
    spans = front.radio.spans_left()
    if not (spans and spans[0].after_decision):
        return []
    return _checked(spans[0].tests or [], front, may_be_windows=front.beat is not None)


def _checked(groups: Groups, front: FrontEnd, may_be_windows: bool = False) -> Groups:
    largest = front.plan.channels if front.slot_mates is None or may_be_windows else 1
    for group in groups:
        if not 0 < len(set(group)) == len(group) <= largest or max(group) >= front.plan.channels:
            raise InputError(f"the recording's metadata is damaged: it has a test of the channels {group[:20]}")
    return groups


def require_sound_windows(windows: Sequence[Window], plan: ChannelPlan, rate_hz: float) -> None:
    """Stored tunings must share the channels out, and lie near them."""
    channels = sorted(channel for window in windows for channel in window.channels)
    if windows and not (
        channels == list(range(plan.channels))
        and all(window.channels for window in windows)
        and all(
            abs(plan.centers_hz[window.channels] - window.center_hz).max() <= max(rate_hz, plan.widest_hz)
            for window in windows
        )
    ):
        raise InputError("the recording's metadata is damaged: its tunings do not cover its band")
