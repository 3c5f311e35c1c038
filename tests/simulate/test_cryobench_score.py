"""The parts of benchmarks/cryobench that decide its figure."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import starfile

from relion_solvar.simulate import simulate

BENCHMARKS = Path(__file__).resolve().parents[2] / "benchmarks"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return runpy.run_path(str(BENCHMARKS / "cryobench"))


def test_the_area_is_that_of_the_definition(script):
    first, noise = np.random.default_rng(0).normal(size=(2, 16, 16, 16))
    second = 3 * noise - first
    a, b = (np.fft.fftshift(np.fft.fftn(volume)) for volume in (first, second))
    radius = np.linalg.norm(np.indices(a.shape) - 8, axis=0)
    shells = [(point - 1 <= radius) & (radius < point) for point in range(1, 8)]
    curve = np.array([1, *(abs(np.vdot(a[s], b[s])) / np.linalg.norm(a[s]) / np.linalg.norm(b[s]) for s in shells)])
    assert script["area_under_fsc"](first, second) == pytest.approx((curve[1:] + curve[:-1]).sum() / 2 / 16)


def test_stacks_and_maps_are_paired_by_number(script, tmp_path):
    simulate(tmp_path, scene="rigid", particles=4, box=12)
    tables, numbers = starfile.read(tmp_path / "particles.star"), [10, 2, 2, 10]
    tables["particles"]["rlnImageName"] = [f"{row}@{number}_particles.mrcs" for row, number in enumerate(numbers, 1)]
    starfile.write(tables, tmp_path / "set.star")
    (tmp_path / "vols").mkdir()
    for number in set(numbers):
        shutil.copy(tmp_path / "particles.mrcs", tmp_path / f"{number}_particles.mrcs")
        (tmp_path / f"vols/{number:03d}.mrc").touch()
    maps, box = script["true_maps"](tmp_path / "set.star", tmp_path / "vols")
    assert [int(path.stem) for path in maps] == numbers and box == 12
    with pytest.raises(SystemExit, match="names 2 stacks"):
        script["true_maps"](tmp_path / "set.star", tmp_path)
