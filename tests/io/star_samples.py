"""Small particle projects, written without the code under test."""

import dataclasses
import resource
import subprocess
import sys
from pathlib import Path

import mrcfile
import numpy as np
import pandas as pd
import pytest

from relion_solvar.errors import SolvarError
from relion_solvar.io.particles.reading import read_particles
from relion_solvar.io.particles.stacks import read_images
from relion_solvar.io.star.parser import parse_star

PIXEL_SIZE = 1.25
ANGLES = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]
ORIGINS = ["rlnOriginXAngst", "rlnOriginYAngst"]


def write_stack(path, images, dtype="<f4", extended=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    with mrcfile.new(path, np.asarray(images).astype(dtype), overwrite=True) as mrc:
        if extended:
            mrc.set_extended_header(np.full(extended, 7, "u1").view("V1"))


def patch(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def loop(name, columns):
    header = "".join(f"_{label} #{number}\n" for number, label in enumerate(columns, 1))
    rows = "".join(" ".join(map(str, row)) + "\n" for row in zip(*columns.values(), strict=True))
    return f"\ndata_{name}\n\nloop_\n{header}{rows}"


class Project:
    """A clean RELION 3.1 project. Change `optics` and `rows`, then `read` it."""

    def __init__(self, directory: Path, count=8, box=8):
        random = np.random.default_rng(0)

        def uniform(low, high):
            return [f"{value:.4f}" for value in random.uniform(low, high, count)]

        self.directory, self.count = directory, count
        self.path, self.stack = directory / "particles.star", directory / "stack.mrcs"
        self.images = random.integers(0, 100, (count, box, box)).astype(np.float32)
        write_stack(self.stack, self.images)
        self.optics = {
            "rlnOpticsGroupName": ["opticsGroup1"],
            "rlnOpticsGroup": [1],
            "rlnVoltage": [300.0],
            "rlnSphericalAberration": [2.7],
            "rlnAmplitudeContrast": [0.1],
            "rlnImagePixelSize": [PIXEL_SIZE],
            "rlnImageSize": [box],
            "rlnImageDimensionality": [2],
        }
        self.rows = {
            "rlnImageName": [f"{number:06d}@stack.mrcs" for number in range(1, count + 1)],
            "rlnAngleRot": uniform(-180, 180),
            "rlnAngleTilt": [f"{tilt:.4f}" for tilt in np.degrees(np.arccos(random.uniform(-1, 1, count)))],
            "rlnAnglePsi": uniform(-180, 180),
            "rlnOriginXAngst": uniform(-2, 2),
            "rlnOriginYAngst": uniform(-2, 2),
            "rlnDefocusU": uniform(1e4, 2e4),
            "rlnDefocusV": uniform(1e4, 2e4),
            "rlnDefocusAngle": uniform(0, 180),
            "rlnOpticsGroup": [1] * count,
            "rlnRandomSubset": [1 + row % 2 for row in range(count)],
        }

    def numbers(self, labels):
        return np.array([self.rows[label] for label in labels], float).T

    def take(self, rows):
        self.rows = {label: [values[row] for row in rows] for label, values in self.rows.items()}

    def add_optics_row(self, **changes):
        for label, values in self.optics.items():
            values.append(changes.get(label, values[0]))

    def to_relion30(self):
        for label in ("rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast"):
            self.rows[label] = self.optics[label] * self.count
        self.rows["rlnDetectorPixelSize"] = [5.0] * self.count
        self.rows["rlnMagnification"] = [5e4 / PIXEL_SIZE] * self.count
        self.origins_to_pixels()
        del self.rows["rlnOpticsGroup"]
        self.optics = None

    def origins_to_pixels(self):
        for label in ORIGINS:
            self.rows[label[:-5]] = [f"{float(value) / PIXEL_SIZE:.6f}" for value in self.rows.pop(label)]

    def text(self):
        if self.optics is None:
            return loop("images", self.rows)
        return "# version 30001\n" + loop("optics", self.optics) + "\n# version 30001\n" + loop("particles", self.rows)

    def read(self, content=None, **options):
        content = self.text() if content is None else content
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_particles(self.path, **{"project_dir": self.directory, **options})

    def assert_refused(self, *phrases, content=None):
        with pytest.raises(SolvarError) as refusal:
            self.read(content)
        for phrase in (self.path.name, *phrases):
            assert phrase in str(refusal.value)


def all_images(particles):
    return read_images(particles, np.arange(len(particles)))


def assert_same(found, expected):
    """Two particle sets have the same optics, poses, halves and pixels, wherever these are stored."""
    for field in dataclasses.fields(expected):
        if field.name not in ("groups", "stacks", "stack", "image"):
            np.testing.assert_allclose(getattr(found, field.name), getattr(expected, field.name), rtol=0, atol=2e-6)
    np.testing.assert_equal(*([dataclasses.asdict(group) for group in each.groups] for each in (found, expected)))
    np.testing.assert_array_equal(all_images(found), all_images(expected))


def run_relion(directory, *command):
    result = subprocess.run(command, cwd=directory, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr


def refusal_in_2_gib(reader, path):
    """The message with which `reader` refuses `path`, in a process limited to 2 GiB and 10 s of CPU time."""

    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (10, 10))

    script = f"""
import os, pathlib, sys
os.environ["OPENBLAS_NUM_THREADS"] = "1"
import pandas as pd
from relion_solvar.io.star.parser import parse_star
from relion_solvar.errors import SolvarError
from {reader.__module__} import {reader.__name__} as reader
try:
    reader(pathlib.Path(sys.argv[1]))
except SolvarError as error:
    print(error)
"""
    result = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, preexec_fn=limit)
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout


def star_text(path):
    """Each table by its name, as text. Label-value pairs make a table of one row."""
    columns = {table.name: {label: table.text(label) for label in table.columns} for table in parse_star(path)}
    return {name: pd.DataFrame(table, dtype=object) for name, table in columns.items()}
