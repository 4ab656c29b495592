"""Messages as another program might write them."""

import time


def decision(seq=0, left_s=50, **fields):
    return {
        "version": 1,
        "sensor_id": "s",
        "run_id": "a",
        "seq": seq,
        "start_s": 0,
        "sensed_s": 1,
        "end_s": 60,
        "expires_unix_ns": time.time_ns() + int(left_s * 1e9),
        "first_center_hz": 1e9,
        "channel_width_hz": 1e6,
        "states": "IBI",
        "idle": [0, 2],
        "p_idle": [1, 0, 1],
        "tests": [],
        "flags": [],
        **fields,
    }


def status(state, **fields):
    return {"version": 1, "sensor_id": "s", "run_id": "a", "unix_ns": 0, "state": state, **fields}


def grant(seq, channels, left_s=100, **fields):
    head = {"version": 1, "sensor_id": "s", "run_id": "a", "seq": seq}
    times = {"at_s": 3, "until_s": 120, "unix_ns": 0, "expires_unix_ns": time.time_ns() + int(left_s * 1e9)}
    return {**head, "channels": channels, **times, **fields}


def withdrawal(seq, channels, **fields):
    head = {"version": 1, "sensor_id": "s", "run_id": "a", "seq": seq}
    return {**head, "channels": channels, "at_s": 2, "unix_ns": 0, "reason": "signal", **fields}
