"""A MAC that sends on up to four idle channels, claims them, and stops when one is withdrawn.

With no argument it starts a simulated sensor, whose users send packets at random and whose radio hears this MAC.
Otherwise give a sensor's endpoint and that of its --claims. Collisions need --set sim.publish_truth=true there.
"""

import random
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack

from sdr_sense import Subscriber

WANTED, INTERVALS = 4, 100
endpoint, claims = [*sys.argv[1:], None][:2] if sys.argv[1:] else ("tcp://127.0.0.1:5566", "tcp://127.0.0.1:5567")
SCENE = ["traffic=packets", "burst_s=0.1", "period_s=0.3", "idle_probability=0.4", "mac=remote", "publish_truth=true"]
SENSOR = [sys.executable, "-m", "sdr_sense", "run", "--front-end=filterbank", "--channels=8"]
SENSOR += [f"--publish={endpoint}", f"--claims={claims}", *(f"--set=sim.{setting}" for setting in SCENE)]

sent, collided, airtime_s = Counter(), Counter(), Counter()
with ExitStack() as stack:
    if len(sys.argv) == 1:
        stack.callback(stack.enter_context(subprocess.Popen(SENSOR, stdout=subprocess.DEVNULL)).terminate)
    subscriber = stack.enter_context(Subscriber(endpoint, claims=claims))
    for _ in range(INTERVALS):
        if subscriber.receive(timeout_s=120) is None:
            sys.exit("The sensor is silent.")
        if (decision := subscriber.current()) is None:  # it has expired, so nothing may be sent
            continue
        interval_s, busy = decision.end_s - decision.start_s, set(decision.truly_busy or ())
        chosen = sorted(decision.idle, key=lambda channel: -decision.p_clear[channel])[:WANTED]
        sending = {channel for channel in chosen if claims is None or subscriber.claim(channel)}
        # A real MAC would start to transmit here, on decision.center_hz(channel).
        sent["sensing"] += len(sending)
        while (left_s := (decision.expires_unix_ns - time.time_ns()) / 1e9) > 0:
            if (withdrawal := subscriber.wait_for_withdrawal(left_s)) and withdrawal.seq == decision.seq:
                sent["withdrawn"] += len(sending.intersection(withdrawal.channels))
                sending.difference_update(withdrawal.channels)  # and stop here
        collided["sensing"] += len(sending & busy)
        airtime_s["sensing"] += (decision.end_s - decision.sensed_s) * len(sending - busy)
        blind = set(random.sample(range(len(decision.states)), min(WANTED, len(decision.states))))
        sent["blind"] += len(blind)
        collided["blind"] += len(blind & busy)
        airtime_s["blind"] += interval_s * len(blind - busy)

for name, seconds in airtime_s.items():
    rate = seconds / (INTERVALS * interval_s)
    print(f"{name:8} throughput {rate:.2f} channels, collisions {collided[name]} of {sent[name]} transmissions")
print(f"{sent['withdrawn']} transmissions were cut short by a withdrawal")
