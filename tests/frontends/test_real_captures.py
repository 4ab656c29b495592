import json

import numpy as np
import pytest
from support import SHARED, needs_shared, sense

pytestmark = needs_shared
CAPTURES = SHARED / "captures"


def idle_shares(*options):
    """For each labelled recording, the shares of its busy and of its quiet cells that were called idle."""
    shares = []
    for case in json.loads((CAPTURES / "cases.json").read_text(encoding="utf-8")):
        decisions = sense("--radio", f"file:{CAPTURES / case['file']}", *case["args"], *options)
        cells = [(d, d.center_hz(i), state == "I") for d in decisions for i, state in enumerate(d.states)]

        def share(boxes, cells=cells):
            inside = (
                any(t0 <= d.start_s and d.sensed_s <= t1 and f0 <= f <= f1 for t0, t1, f0, f1 in boxes)
                for d, f, _ in cells
            )
            return np.mean([idle for (_, _, idle), wanted in zip(cells, inside, strict=True) if wanted])

        shares.append((share(case["busy"]), share(case["quiet"])))
    return np.transpose(shares)


@pytest.mark.parametrize(("front_end", "least_found"), [("filterbank", 0.85), ("digital", 0.45)])
def test_labelled_recordings(front_end, least_found):
    missed, found = idle_shares("--front-end", front_end)
    assert missed.max() <= 0.01
    assert found.mean() >= least_found


def test_a_time_signal_in_a_wav_is_busy_with_no_options():
    decisions = sense("--radio", f"file:{CAPTURES}/20200813T065220Z_77500_pa0rdt_iq.wav")
    assert decisions[0].center_hz(7) < 77500 < decisions[0].center_hz(8)
    assert not any({7, 8} & set(decision.idle) for decision in decisions)


def test_adaptive_finds_more_than_greedy():
    missed, found = idle_shares("--front-end", "digital", "--policy", "adaptive")
    assert missed.max() <= 0.01
    assert found.mean() > idle_shares("--front-end", "digital")[1].mean()
