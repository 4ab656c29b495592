"""A GNU Radio block that senses the stream which passes into it, and a flowgraph that tries it on generated air.

It needs one Python with both packages. Debian's GNU Radio works only with Debian's NumPy, so put those first:

    PYTHONPATH=/usr/lib/python3/dist-packages .venv/bin/python examples/gnuradio_block.py
"""

import numpy as np
import pmt
from gnuradio import blocks, gr

from sdr_sense import InlineSensor

RATE_HZ, CHANNELS, WIDTH_HZ = 1e6, 8, 100e3


class SpectrumSensor(gr.sync_block):
    """A sink for complex samples. ``settings`` are those of an ``InlineSensor``.

    Whenever the idle channels change, the port ``idle`` gets a PDU. Its u8 vector has a 1 for each idle channel, and
    ``sample`` in its dict counts the samples that this rests on. It says nothing of later ones, so a transmitter
    must stop if the stream does.
    """

    def __init__(self, settings, channels):
        super().__init__(name="spectrum_sensor", in_sig=[np.complex64], out_sig=None)
        self.sensor, self.channels, self.idle = InlineSensor(settings), channels, []
        self.message_port_register_out(pmt.intern("idle"))

    def work(self, input_items, _output_items):
        samples = input_items[0]
        self.sensor.feed(samples)
        self.publish(self.sensor.idle_channels(), self.nitems_read(0) + len(samples))
        return len(samples)

    def stop(self):
        self.sensor.close()
        return True

    def publish(self, idle, sample):
        if idle != self.idle:
            self.idle = idle
            about = pmt.dict_add(pmt.make_dict(), pmt.intern("sample"), pmt.from_uint64(sample))
            flags = [int(channel in idle) for channel in range(self.channels)]
            self.message_port_pub(pmt.intern("idle"), pmt.cons(about, pmt.init_u8vector(self.channels, flags)))


def generated_air():
    """One second of noise. A carrier on channel 5 lasts from 0.5 to 0.7 s."""
    times_s = np.arange(round(RATE_HZ)) / RATE_HZ
    noise = np.random.default_rng(0).normal(0, 0.01, 2 * len(times_s)).view(complex)
    carrier = 0.02 * np.exp(2j * np.pi * 1.5 * WIDTH_HZ * times_s)
    return (noise + carrier * (times_s >= 0.5) * (times_s < 0.7)).astype(np.complex64)


def main():
    band = {"center_hz": 868e6, "channels": CHANNELS, "channel_width_hz": WIDTH_HZ}
    source = blocks.vector_source_c(generated_air().tolist())  # in place of a radio's source block
    sensor = SpectrumSensor({"radio": {"sample_rate_hz": RATE_HZ}, "band": band}, CHANNELS)
    graph, store = gr.top_block(), blocks.message_debug()
    graph.connect(source, sensor)
    graph.msg_connect((sensor, "idle"), (store, "store"))
    graph.run()
    for pdu in map(store.get_message, range(store.num_messages())):
        sample = pmt.to_uint64(pmt.dict_ref(pmt.car(pdu), pmt.intern("sample"), pmt.PMT_NIL))
        flags = pmt.u8vector_elements(pmt.cdr(pdu))
        print(f"{sample / RATE_HZ:.3f} s  idle:", *(channel for channel, is_idle in enumerate(flags) if is_idle))


if __name__ == "__main__":
    main()
