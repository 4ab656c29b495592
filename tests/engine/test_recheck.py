"""A channel whose signal has vanished waits until the radio has been set again."""

import json

from support import DATA, sense

from sdr_sense.engine.recheck import Recheck


def story(*verdicts):
    """For each interval's states, the channels held back and whether the radio is set again before the next."""
    recheck = Recheck(is_watched=False)
    return [(recheck.unconfirmed(states, []), recheck.is_due(0.01 * seq)) for seq, states in enumerate(verdicts)]


def test_a_channel_is_granted_only_if_it_is_still_quiet_afterwards():
    assert story("BI", "?I", "II", "II") == [([], False), ([], False), ([0], True), ([], False)]
    assert story("BI", "II", "BI", "II")[-1] == ([0], True)


def test_no_channel_is_granted_when_all_steady_signals_go_at_once():
    assert story(*["BIBI"] * 10, "IIII")[-1] == ([0, 1, 2, 3], True)
    assert story(*["BIBI"] * 10, "IIBI")[-1] == ([0], True)


def test_a_lost_gain_and_the_passing_of_time_also_set_the_radio_again():
    recheck = Recheck(is_watched=False)
    steps = [([], 0.5), (["dropout"], 0.6), ([], 1.5), ([], 1.7), ([], 1.8)]
    due = [recheck.unconfirmed("?", flags) or recheck.is_due(start_s) for flags, start_s in steps]
    assert due == [False, True, False, True, False]


def test_a_stored_run_of_version_3_holds_back_what_the_run_did():
    """An emulated N210 was retuned behind UHD's back after the first interval."""
    path = DATA / "retuned-v3.sigmf-meta"
    assert json.loads(path.read_text())["global"]["sdr_sense:session"]["version"] == 3
    decisions = sense(f"--radio=file:{path}")
    assert [(d.states, d.vetoes.get("recheck")) for d in decisions] == [("IBII", None), ("I?II", [1]), ("IBII", None)]
