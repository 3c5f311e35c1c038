"""Batches on their way to a pretend GPU, whose allocator caches blocks for each stream."""

import numpy as np
import pytest
import torch
from pretend_gpu import CUDA, PretendGpu

from relion_solvar.commands import check
from relion_solvar.data import streaming
from relion_solvar.data.budget import Memory
from relion_solvar.data.cache import MemoryCache
from relion_solvar.data.streaming import Feeder
from relion_solvar.io.limits import GIB

PIXELS, BATCH = 1000, 16
BATCH_BYTES = 6 * PIXELS * BATCH


def from_the_host(batches):
    """A feeder, and the rows of each batch."""
    rows = np.arange(batches * BATCH)
    cache = MemoryCache(rows, PIXELS, torch.device("cpu"))
    cache.put(rows, torch.ones((len(rows), 3, PIXELS), dtype=torch.half))
    return Feeder(cache, CUDA, read_ahead=True), np.split(rows, batches)


@pytest.mark.parametrize(("sweeps", "batches"), [(40, 2), (1, 40)])
def test_neither_many_sweeps_nor_a_slow_gpu_fill_the_memory_with_batches(sweeps, batches):
    with PretendGpu().installed() as gpu:
        (feeder, parts), total = from_the_host(batches), torch.zeros((), device=CUDA)
        for _ in range(sweeps):
            for data, _ in feeder.stream(parts, PIXELS):
                total += data[0, 0, 0]
        assert float(total) == sweeps * batches
    assert gpu.most_reserved < 4.1 * BATCH_BYTES


def test_check_streams_images_from_the_host_and_notices_stranded_memory(monkeypatch):
    monkeypatch.setattr(check, "_STREAMED_PIXELS", 20)
    with PretendGpu().installed():
        assert check._check_streaming(CUDA) == []
    with PretendGpu().installed():

        def on_a_new_stream(*arguments, real=Feeder.stream):
            streaming.loading_stream.cache_clear()
            return real(*arguments)

        monkeypatch.setattr(Feeder, "stream", on_a_new_stream)
        assert "fill the GPU's memory" in check._check_streaming(CUDA)[0]


def test_cached_blocks_count_as_free():
    with PretendGpu(size=2 * GIB).installed() as gpu:
        expected = from_the_host(1)[0].batch_size(25_000), Memory.of(GIB, 0, CUDA).device
        gpu.need(1.99 * GIB)
        assert from_the_host(1)[0].batch_size(25_000) == expected[0] > 800
        gpu.need(1.99 * GIB)
        assert Memory.of(GIB, 0, CUDA).device == expected[1]


def test_a_transform_that_finds_no_room_outside_torch_is_tried_again_and_other_errors_are_not():
    with PretendGpu(size=1e6).installed() as gpu:
        feeder, values, gpu.plan_bytes = from_the_host(1)[0], torch.ones(8, device=CUDA), 1e5
        gpu.need(0.95e6)
        with pytest.raises(RuntimeError, match="cuFFT"):
            torch.fft.rfft(values)
        assert feeder.retrying(lambda: torch.fft.rfft(values))[0] == 8
        with pytest.raises(RuntimeError, match="same device"):
            feeder.retrying(lambda: values + torch.ones(8))


def test_the_pretend_gpu_strands_blocks_and_refuses_unordered_streams():
    with PretendGpu().installed() as gpu:
        for _ in range(3):
            with torch.cuda.stream(torch.cuda.Stream(CUDA)):
                made = torch.ones(250, device=CUDA)
        assert (gpu.live, gpu.reserved) == (1000, 3000)
        with pytest.raises(RuntimeError, match="another stream"):
            made.sum()
