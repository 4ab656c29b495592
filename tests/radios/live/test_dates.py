"""The dates of SoapySDR's samples against a driver that knows the truth, and delays, loses and misstamps them."""

import ctypes as c
import math
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_sense.errors import RadioFault
from sdr_sense.radios.clock import Clock
from sdr_sense.radios.live import soapy_library as soapy
from sdr_sense.radios.live.soapy_clock import HardwareClock, keeps_time
from sdr_sense.radios.live.soapy_quirks import Quirks
from sdr_sense.radios.live.soapy_receiver import Receiver
from sdr_sense.radios.live.soapy_stream import RxStream
from sdr_sense.radios.live.soapy_timing import measure_pace
from sdr_sense.radios.live.tape import Tape

RATE_HZ, TRANSFER = 1e5, 400
IN_FLIGHT = 4  # transfers


@pytest.fixture(autouse=True)
def on_the_virtual_clock(virtual_clock):
    if virtual_clock is None:
        pytest.skip("these drivers keep time by the virtual clock")


class Driver:
    """A sample's real part is the whole milliseconds of its capture, and its imaginary part the rest.

    For the first ``stall_s`` of each ``period_s`` the queue looks empty. What does not fit into the transfers in flight
    is then lost without a word. ``stamps`` are "true", "bytes" (twice the count, as in SoapyRTLSDR) or "none".
    """

    def __init__(self, stamps="none", ppm=0.0, stall_s=0.0, period_s=1.0, rate_hz=RATE_HZ):
        self.stamps, self.stall_s, self.period_s, self.speed = stamps, stall_s, period_s, 1 + ppm / 1e6
        self.rate_hz, self.zero_s, self.handed, self.starts, self.clock_step_s = rate_hz, time.monotonic(), 0, 0, 0.0

    def open_stream(self, *_):
        return 1

    def transfer_size(self, _):
        return TRANSFER

    def activate(self, _):
        time.sleep(1e-4)
        self.next_s, self.starts = time.monotonic(), self.starts + 1

    def close_stream(self, _):
        pass

    def call(self, name, *arguments):
        time.sleep(1e-5)
        if name == "hasHardwareTime":
            return self.stamps != "none"
        return self.stamp_ns(time.monotonic()) if name == "getHardwareTime" else self.read(*arguments)

    def stamp_ns(self, time_s):
        if self.stamps == "bytes":
            return round(2e9 * self.handed / RATE_HZ)
        return round(1e9 * ((time_s - self.zero_s) * self.speed + self.clock_step_s))

    def read(self, _stream, buffers, _count, flags, time_ns, timeout_us):
        step_s = 1 / (self.rate_hz * self.speed)
        into_s = (self.next_s + TRANSFER * step_s) % self.period_s
        if IN_FLIGHT * TRANSFER * step_s < into_s - TRANSFER * step_s and into_s < self.stall_s:
            self.next_s += self.stall_s - into_s + step_s
            into_s = (self.next_s + TRANSFER * step_s) % self.period_s
        wait_s = self.next_s + TRANSFER * step_s + max(0.0, self.stall_s - into_s) - time.monotonic()
        time.sleep(min(max(wait_s, 0.0), timeout_us / 1e6))
        if wait_s > timeout_us / 1e6:
            return soapy.TIMEOUT
        rest, whole = np.modf(1e3 * (self.next_s - self.zero_s + step_s * np.arange(TRANSFER)))
        samples = (whole + 1j * rest).astype(np.complex64)
        c.memmove(buffers[0], samples.ctypes.data, samples.nbytes)
        flags._obj.value, time_ns._obj.value = soapy.HAS_TIME * (self.stamps != "none"), self.stamp_ns(self.next_s)
        self.next_s, self.handed = self.next_s + TRANSFER * step_s, self.handed + TRANSFER
        return TRANSFER

    def captured_s(self, sample):
        return self.zero_s + (float(sample.real) + float(sample.imag)) / 1e3


def pace_of(driver):
    clock = HardwareClock(driver) if keeps_time(driver) else None
    return measure_pace(RxStream(driver, 0, RATE_HZ, Quirks()), RATE_HZ, clock)


def receiver_of(driver):
    habits = pace_of(driver).habits
    clock = HardwareClock(driver) if habits.stamps_date else None
    return Receiver(RxStream(driver, 0, RATE_HZ, Quirks()), RATE_HZ, habits, clock)


@settings(max_examples=40)
@given(
    stamps=st.sampled_from(["none", "bytes", "true"]),
    ppm=st.floats(-150, 150),
    stall_s=st.floats(0, 0.06),
    period_s=st.floats(0.1, 0.5),
    pauses_s=st.lists(st.floats(0, 0.3), min_size=5, max_size=15),
)
def test_no_sample_is_older_than_its_date_nor_the_date_older_than_asked(stamps, ppm, stall_s, period_s, pauses_s):
    driver = Driver(stamps, ppm, stall_s, period_s)
    receiver = receiver_of(driver)
    for pause_s in pauses_s:
        time.sleep(pause_s)
        asked_s = time.monotonic()
        receiver.catch_up()
        samples, date_s, _ = receiver.read(10, asked_s)
        assert asked_s - 1e-9 <= date_s <= driver.captured_s(samples[0]) + 1e-7
        assert time.monotonic() < asked_s + 2 * stall_s + 0.03  # so losses and drift never add up


@pytest.mark.parametrize(("stamps", "believed"), [("none", False), ("bytes", False), ("true", True)])
def test_timestamps_are_believed_only_if_they_follow_the_samples_and_a_clock(stamps, believed):
    habits = pace_of(Driver(stamps, ppm=50)).habits
    assert (habits.stamps_count, habits.stamps_date) == (believed, believed)


def test_a_stream_that_loses_a_quarter_of_its_samples_still_shows_its_rate():
    assert pace_of(Driver(stall_s=0.04, period_s=0.07)).rate_hz == RATE_HZ


@pytest.mark.parametrize("share", [0.83, 0.97, 1.03])
def test_a_rate_that_is_not_the_stated_one_is_found_out(share):
    assert pace_of(Driver(rate_hz=share * RATE_HZ)).rate_hz == pytest.approx(share * RATE_HZ, rel=2e-3)


@pytest.mark.parametrize(("stall_s", "is_loss"), [(0.015, False), (0.05, True)])
def test_a_silent_loss_in_a_counted_stream_becomes_a_gap_and_a_mere_delay_does_not(stall_s, is_loss):
    driver = Driver(period_s=0.5)
    receiver, driver.stall_s = receiver_of(driver), stall_s
    assert any(receiver.read_on(TRANSFER) is None for _ in range(math.ceil(1.2 * RATE_HZ / TRANSFER))) == is_loss


@pytest.mark.parametrize("ppm", [-5000, 5000])
def test_stamps_prove_freshness_even_while_the_two_clocks_part_quickly(ppm):
    driver = Driver("true", ppm, stall_s=0.03, period_s=0.1)
    receiver = receiver_of(driver)
    for _ in range(30):
        time.sleep(0.07)
        asked_s = time.monotonic()
        receiver.catch_up()
        assert driver.captured_s(receiver.read(10, asked_s)[0][0]) >= asked_s


def test_a_stream_that_is_faster_than_a_crystal_explains_is_not_numbered_into_the_future():
    def read(_count):
        time.sleep(TRANSFER / RATE_HZ / 1.005)
        return np.ones(TRANSFER, np.complex64)

    clock = Clock(0.1, paced=True)
    clock.start()
    tape = Tape(RATE_HZ, clock, lambda: time.monotonic(), read, lambda: None)
    for seq in range(30):
        clock.begin(seq)
        tape.fill(round(clock.end_s * RATE_HZ))
        assert tape.end_s <= clock.now_s()


@pytest.mark.parametrize("step_s", [-0.003, 0.003, -100])
def test_a_clock_that_somebody_sets_is_a_fault(step_s):
    driver = Driver("true")
    receiver = receiver_of(driver)
    driver.clock_step_s = step_s
    with pytest.raises(RadioFault, match="clock has jumped"):
        receiver.clock.read()


def test_a_long_stall_of_this_program_is_not_taken_for_a_silent_radio():
    driver = Driver(stall_s=0.05, period_s=0.1)
    stream = RxStream(driver, 0, RATE_HZ, Quirks())
    assert len(stream.read(1, 0.0).samples)
    for _ in range(20):
        time.sleep(3.0)
        driver.next_s = time.monotonic()
        assert not len(stream.read(1, 1e-3).samples)
