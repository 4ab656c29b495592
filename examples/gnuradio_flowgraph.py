"""A GNU Radio flowgraph that prints the idle frequencies of ten decisions. Run it with the system's Python.

sdr-sense run --gnuradio tcp://127.0.0.1:5557
/usr/bin/python3 examples/gnuradio_flowgraph.py
"""

import sys
import threading
import time

import pmt
from gnuradio import gr, zeromq


class IdleChannels(gr.basic_block):
    """Takes the sensor's PDUs. Each replaces the one before: a withdrawal repeats its decision with fewer channels."""

    def __init__(self, count):
        super().__init__(name="idle_channels", in_sig=None, out_sig=None)
        self.left, self.done = count, threading.Event()
        self.message_port_register_in(pmt.intern("in"))
        self.set_msg_handler(pmt.intern("in"), self.handle)

    def handle(self, pdu):
        about, idle = pmt.to_python(pmt.car(pdu)), pmt.u8vector_elements(pmt.cdr(pdu))
        fresh = time.time_ns() < about["expires_unix_ns"]
        if "centers_hz" in about:  # the channels are no even grid
            all_hz = about["centers_hz"]
        else:
            all_hz = [about["first_center_hz"] + i * about["channel_width_hz"] for i in range(len(idle))]
        centers_hz = [hz for hz, ok in zip(all_hz, idle, strict=True) if ok and fresh]
        if self.left:
            print(about["seq"], "idle MHz:", *(f"{hz / 1e6:.3f}" for hz in centers_hz), flush=True)
            self.left -= 1
        else:
            self.done.set()


graph, sink = gr.top_block(), IdleChannels(10)
source = zeromq.sub_msg_source(sys.argv[1] if sys.argv[1:] else "tcp://127.0.0.1:5557", 100, False)
graph.msg_connect((source, "out"), (sink, "in"))
graph.start()
try:
    sink.done.wait()
finally:
    graph.stop()
    graph.wait()
