"""Loads a model with the Run:ai Model Streamer, once for each line of standard input.

It prints the nanoseconds that the load took and, for the line "check", a CRC-32 of the tensors.
"""

import sys
import time
import zlib

import torch
from runai_model_streamer import SafetensorsStreamer


def main(url: str) -> None:
    with SafetensorsStreamer() as streamer:
        for line in sys.stdin:
            start = time.perf_counter_ns()
            streamer.stream_file(url)
            tensors = dict(streamer.get_tensors())
            took = time.perf_counter_ns() - start
            checksum = 0
            if line.strip() == "check":
                for name in sorted(tensors):
                    checksum = zlib.crc32(tensors[name].view(torch.uint8).numpy(), checksum)
            del tensors
            print(took, checksum, flush=True)


main(sys.argv[1])
