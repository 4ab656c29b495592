"""What the page draws, read back from its pixels in a real browser."""

import json
import re
import time
from contextlib import contextmanager

import numpy as np
import pytest
import zmq
from browser import dashboard, needs_chromium
from messages import decision, withdrawal
from support import SHARED, free_endpoint, free_port, line_with, needs_shared, running, wait_for

pytestmark = needs_chromium
LEFT_PX, RIGHT_PX, AXIS_PX = 44, 6, 20
BUSY, WITHDRAWN = (0xFF, 0xB4, 0x54), (0x5F, 0xE0, 0xFF)
DESKTOP, PHONE = (1200, 1000), (390, 844)


def chart(page, name):
    """A canvas without its margins."""
    pixels = page.pixels(name)[:, LEFT_PX:-RIGHT_PX]
    return pixels[:-AXIS_PX] if name == "waterfall" else pixels


def is_colour(pixels, rgb):
    return np.abs(pixels - rgb).max(axis=-1) < 3


def pointed_hz(page, x):
    page.point("spectrum", x, 100)
    page.after_paint()
    return 1e6 * float(re.match(r"([\d.]+) MHz", page.text("pointed"))[1])


@contextmanager
def mock_sensor(page):
    """Yields a function that publishes a message to the page's dashboard."""
    endpoint, port = free_endpoint(), free_port()
    with zmq.Context() as context, context.socket(zmq.PUB) as publisher, dashboard(endpoint, port):
        publisher.linger = 0
        publisher.bind(endpoint)
        page.call("Page.navigate", url=f"http://127.0.0.1:{port}/")
        yield lambda topic, message: publisher.send_multipart([topic.encode(), json.dumps(message).encode()])


def spectrum(power_db, bin_hz):
    return {
        "first_hz": 1e9 - 5e5 + bin_hz / 2,
        "bin_hz": bin_hz,
        "power_db": power_db,
        "floor_db": [-90] * len(power_db),
    }


@needs_shared
@pytest.mark.paced
@pytest.mark.usefixtures("virtual_clock")
def test_real_bursts_stand_at_their_labelled_frequencies_and_withdrawals_show(page):
    metadata = SHARED / "captures" / "V16-beacon-NB-IoT-uplink.sigmf-meta"
    recording = json.loads(metadata.read_text())
    edges_hz = {(note["core:freq_lower_edge"], note["core:freq_upper_edge"]) for note in recording["annotations"]}
    narrow_hz = [(low_hz, high_hz) for low_hz, high_hz in edges_hz if high_hz - low_hz <= 30e3]
    options = "--channels", 16, "--channel-width", "30k", "--loop", "--dashboard", "--port", 0, "--publish", "none"
    page.resize(*DESKTOP)
    with running("run", metadata, *options) as sensor:
        page.call("Page.navigate", url=line_with("http://", sensor.stderr).split()[-1])
        page.wait_for("headline", "Replay")
        wait_for(lambda: is_colour(chart(page, "waterfall"), WITHDRAWN).any(), "a withdrawal's mark")
        page.click("overlay")

        def has_every_burst():
            brightness = chart(page, "waterfall").sum(axis=-1).max(axis=0)
            hz = recording["captures"][0]["core:frequency"] + 480e3 * (
                np.arange(len(brightness)) / len(brightness) - 0.5
            )
            bright_hz = hz[brightness > 0.7 * brightness.max()]
            is_labelled = [(low_hz < bright_hz) & (bright_hz < high_hz) for low_hz, high_hz in edges_hz]
            is_shown = [np.any((low_hz < bright_hz) & (bright_hz < high_hz)) for low_hz, high_hz in narrow_hz]
            return np.any(is_labelled, axis=0).all() and all(is_shown)

        assert len(narrow_hz) == 3
        wait_for(has_every_burst, "bright columns at every narrow label, and only at labels")
    assert not page.errors


@pytest.mark.parametrize("size", [DESKTOP, PHONE], ids=["desktop", "phone"])
@pytest.mark.parametrize("channels", [8, 4096])
def test_the_busy_area_is_the_busy_share(page, channels, size):
    busy = np.random.default_rng(0).permutation(channels) < 0.21 * channels
    fields = {"states": "".join(np.where(busy, "B", "I")), "idle": np.flatnonzero(~busy).tolist(), "p_idle": []}
    tests = [{"channels": [i], "energy": 9, "threshold": 2, "noise": 1} for i in np.flatnonzero(busy).tolist()]
    page.resize(*size)
    with mock_sensor(page) as send:

        def shown_share():
            send("decision", decision(time.monotonic_ns(), **fields, tests=tests))
            time.sleep(0.1)
            if "channels idle" not in page.text("detail"):
                return None
            red = chart(page, "now")[..., 0]  # edges blend the two colours
            return np.clip((red - 0x1F) / (BUSY[0] - 0x1F), 0, 1).mean()

        assert wait_for(shown_share) == pytest.approx(busy.mean(), abs=0.02)
        assert page.value("document.documentElement.scrollWidth") <= size[0]


def test_the_pointer_zoom_pan_and_pause(page):
    page.resize(*DESKTOP)
    with mock_sensor(page) as send:

        def publish(level_db=-60):
            seq = time.monotonic_ns()
            send("decision", decision(seq, names=["<b>x</b>", "b", "c"]))
            send("withdraw", withdrawal(seq, [0]))
            send("spectrum", spectrum([level_db] * 10 + [-90] * 20, 1e5))

        page.wait_for("detail", "of 3 channels", publish)
        page.point("spectrum", LEFT_PX + 100, 100)
        page.wait_for("pointed", "-60.0 dBFS · 30.0 dB over the floor · Channel <b>x</b> is withdrawn", publish)
        assert page.value("document.querySelectorAll('#pointed *, #groups b').length") == 0

        page.click("pause")
        received = page.text("health")
        wait_for(lambda: publish(-50) or page.text("health") != received)
        assert "-60.0 dBFS" in page.text("pointed")
        page.click("pause")
        page.wait_for("pointed", "-50.0 dBFS", lambda: publish(-50))

        page.click("pause")
        columns = chart(page, "now").shape[1]
        x, hz_per_px = LEFT_PX + 300, 3e6 / columns
        assert pointed_hz(page, x) == pytest.approx(999.5e6 + 300 * hz_per_px, abs=hz_per_px)
        anchor_hz = pointed_hz(page, x)
        page.point("spectrum", x, 100, "mouseWheel", deltaX=0, deltaY=-100)
        wait_for(lambda: pointed_hz(page, x + 200) - anchor_hz < 190 * hz_per_px, "the zoom")
        assert pointed_hz(page, x) == pytest.approx(anchor_hz, abs=hz_per_px)
        page.point("spectrum", x, 100, "mousePressed", button="left")
        page.point("spectrum", x - 50, 100, button="left")
        page.point("spectrum", x - 50, 100, "mouseReleased", button="left")
        assert pointed_hz(page, x - 50) == pytest.approx(anchor_hz, abs=hz_per_px)
        page.click("whole")
        assert pointed_hz(page, x) == pytest.approx(anchor_hz, abs=hz_per_px)
    assert not page.errors


@needs_shared
@pytest.mark.paced
@pytest.mark.usefixtures("virtual_clock")
def test_the_slots_of_a_dmr_call_are_separate(page):
    recording = SHARED / "air" / "recordings" / "dmr_call_48k.sigmf-data"
    options = "--channels", 3, "--channel-width", "12.5k", "--loop", "--dashboard", "--port", 0, "--publish", "none"
    page.resize(*DESKTOP)
    with running("run", recording, *options) as sensor:
        page.call("Page.navigate", url=line_with("http://", sensor.stderr).split()[-1])
        page.wait_for("headline", "Replay")
        page.click("overlay")

        def slots():
            brightness = chart(page, "waterfall").sum(axis=-1)
            is_on = brightness[:, brightness.shape[1] // 2] > 350  # a pause is drawn at about 125, a slot over 500
            return np.count_nonzero(is_on[1:] & ~is_on[:-1])

        # The chart spans 2 s by the wall clock, in which a busy host plays fewer than 30 slots. A solid bar would
        # start only once in each pass of the recording.
        wait_for(lambda: slots() >= 6, "separate slots")
