"""Reading the stacks: how often a file is opened, and in what type its images travel."""

from collections import Counter
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import torch

from relion_solvar.data import cache, images
from relion_solvar.data.images import ImageReader
from relion_solvar.data.reading import read_input
from relion_solvar.data.sharding import make_views
from relion_solvar.data.sweeps import in_one_sweep
from relion_solvar.io.particles import stacks
from relion_solvar.simulate import names, simulate

CPU, BAND = torch.device("cpu"), 7


def reader_of(project, name=names.PARTICLES):
    particles = read_input(Path(name), project_dir=project).particles
    return particles, ImageReader(particles, np.ones(len(particles.groups)), BAND)


def test_float16_images_reach_the_device_as_stored_and_give_the_same_data(tmp_path, monkeypatch):
    project, rows, types = simulate(tmp_path, particles=60, box=16), np.arange(60)[::-1], set()
    with chdir(project):
        expected = next(reader_of(project)[1].read([rows]))[0].float()
        for path in project.rglob("*.mrcs"):
            stacks.copy_as_float16(path, path)
        monkeypatch.setattr(images, "read_images", lambda *given: types.add(stacks.read_images(*given).dtype.name))
        found, usable = next(reader_of(project)[1].read([rows]))
    assert types == {"float16"} and usable.all()
    assert (found - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize("sweep", ["cropping", "maps"])
def test_a_tilt_stack_is_opened_once_in_a_sweep(tmp_path, monkeypatch, sweep):
    project, opened = simulate(tmp_path, particles=30, box=16, tilts=9), Counter()
    for module, name, size in ((images, "_CHUNK_PIXELS", 4), (cache, "_CHUNK_BYTES", 60), (images, "_BATCH_BYTES", 90)):
        monkeypatch.setattr(module, name, size * 16**2)  # none holds a whole number of particles
    with chdir(project):
        particles, reader = reader_of(project)
        monkeypatch.setattr(stacks, "FileIO", lambda path, real=stacks.FileIO: opened.update([path]) or real(path))
        if sweep == "cropping":
            rows = np.arange(len(particles.images))
            assert cache.fill(cache.MemoryCache(rows, reader.pixels, CPU), reader, rows, lambda done: None).all()
        else:
            both = make_views(particles, np.ones(30, bool), np.arange(30), np.eye(3)[None], reader, CPU)
            weighting = both[0].weighting(torch.ones((len(particles.groups), BAND + 1)), BAND)
            sweeps = (half.batches(half.input_poses(), weighting) for half in in_one_sweep(particles, both, BAND))
            assert len(list(zip(*sweeps, strict=True))) > 2
    assert len(particles.groups) > 2 and list(opened.values()) == [1] * 30
