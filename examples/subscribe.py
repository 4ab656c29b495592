"""The smallest subscriber: pyzmq alone. Prints the idle channels of five decisions."""

import json
import sys
import time

import zmq

socket = zmq.Context().socket(zmq.SUB)
socket.subscribe("decision")
socket.subscribe("plan-decision")  # of a band that is no even grid
socket.connect(sys.argv[1] if sys.argv[1:] else "tcp://127.0.0.1:5556")
for _ in range(5):
    decision = json.loads(socket.recv_multipart()[1])
    fresh = time.time_ns() < decision["expires_unix_ns"]  # never act on a decision without this check
    print(decision["seq"], decision["idle"] if fresh else [])
