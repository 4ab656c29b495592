"""GNU Radio's rates for 64 channels, as JSON. Runs under the system's Python, which has the bindings."""

import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from gnuradio import blocks, fft, filter, gr

CHANNELS, TAPS_PER_ARM, DWELL = 64, 8, 300
TAPS = (np.sinc(np.linspace(-4, 4, CHANNELS * TAPS_PER_ARM)) * np.hamming(CHANNELS * TAPS_PER_ARM)).tolist()
SIZE = gr.sizeof_gr_complex

Chain = Callable[[Any, Any], Any]


def streams_channelizer(graph: Any, source: Any) -> Any:
    """The polyphase channelizer block, between the splitter and the joiner that it needs."""
    split, join = blocks.vector_to_streams(SIZE, CHANNELS), blocks.streams_to_vector(SIZE, CHANNELS)
    bank = filter.pfb_channelizer_ccf(CHANNELS, TAPS, 1)
    graph.connect(source, split)
    for channel in range(CHANNELS):
        graph.connect((split, channel), (bank, channel), (join, channel))
    for block in (split, bank, join):
        block.set_min_output_buffer(8192)
    return join


def vector_channelizer(graph: Any, source: Any) -> Any:
    """The same filter bank as one chain of vectors."""
    arms = [TAPS[arm::CHANNELS] for arm in range(CHANNELS)]
    bank = filter.filterbank_vcvcf(arms)
    bank.set_min_output_buffer(2048)
    graph.connect(source, bank)
    return plain_fft(graph, bank)


def plain_fft(graph: Any, source: Any) -> Any:
    """No window and no filter."""
    transform = fft.fft_vcc(CHANNELS, True, [], False, 1)
    transform.set_min_output_buffer(2048)
    graph.connect(source, transform)
    return transform


def rate(chain: Chain, samples: int) -> float:
    """Samples a second through a chain, then squared and summed."""
    graph, noise = gr.top_block(), np.random.default_rng(0).standard_normal(2 * CHANNELS * 1024).view(complex)
    source = blocks.vector_source_c(noise.tolist(), True, CHANNELS)
    head, power = blocks.head(SIZE * CHANNELS, samples // CHANNELS), blocks.complex_to_mag_squared(CHANNELS)
    for block in (source, head, power):
        block.set_min_output_buffer(2048)
    graph.connect(source, head)
    total = blocks.integrate_ff(DWELL, CHANNELS)
    graph.connect(chain(graph, head), power, total, blocks.null_sink(gr.sizeof_float * CHANNELS))
    began_s = time.perf_counter()
    graph.run()
    return samples / (time.perf_counter() - began_s)


if __name__ == "__main__":
    channelizer = max(rate(chain, 1 << 25) for chain in (streams_channelizer, vector_channelizer))
    print(json.dumps({"channelizer": channelizer, "fft": rate(plain_fft, 1 << 28)}))
