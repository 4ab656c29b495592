"""A MAC that sends on up to four idle channels an interval, beside one that picks four without sensing.

With no argument it starts a simulated sensor. Given an endpoint it listens there, and can count collisions only if
that sensor runs with --set sim.publish_truth=true.
"""

import random
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack

from sdr_sense import Subscriber

WANTED, INTERVALS = 4, 100
OWN_ENDPOINT = "tcp://127.0.0.1:5566"
SENSOR = [sys.executable, "-m", "sdr_sense", "run", "--set", "sim.publish_truth=true", "--publish", OWN_ENDPOINT]

sent, collided, delivered = Counter(), Counter(), Counter()
with ExitStack() as stack:
    if len(sys.argv) == 1:
        stack.callback(stack.enter_context(subprocess.Popen(SENSOR, stdout=subprocess.DEVNULL)).terminate)
    subscriber = stack.enter_context(Subscriber(sys.argv[1] if sys.argv[1:] else OWN_ENDPOINT))
    for _ in range(INTERVALS):
        if subscriber.receive(timeout_s=120) is None:
            sys.exit("The sensor is silent.")
        decision = subscriber.current()  # None if it has expired: then nothing may be sent
        if decision is None:
            continue
        likeliest = sorted(decision.idle, key=lambda channel: -decision.p_idle[channel])[:WANTED]
        blind = random.sample(range(len(decision.states)), min(WANTED, len(decision.states)))
        time_left = (decision.end_s - decision.sensed_s) / (decision.end_s - decision.start_s)
        for name, channels, share in ("sensing", likeliest, time_left), ("blind", blind, 1.0):
            # A real MAC would transmit here, on decision.center_hz(channel), until decision.expires_unix_ns.
            hits = sum(channel in (decision.truly_busy or ()) for channel in channels)
            sent[name] += len(channels)
            collided[name] += hits
            delivered[name] += share * (len(channels) - hits)

for name, count in sent.items():
    throughput = delivered[name] / INTERVALS
    print(f"{name:8} throughput {throughput:.2f} channels, collisions {collided[name]} of {count} transmissions")
