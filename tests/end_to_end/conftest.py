"""Simulated projects and a finished job. Those of the session are shared, so tests change only copies of them."""

import shutil
from pathlib import Path

import pytest
from whole_jobs import USUAL, copy_input, run

from relion_solvar.simulate import simulate


@pytest.fixture(scope="session")
def hinge(tmp_path_factory) -> Path:
    return simulate(tmp_path_factory.mktemp("hinge"), particles=800, box=20, snr=1)


@pytest.fixture(scope="session")
def finished(hinge) -> Path:
    """The directory of an unbroken job on `hinge`, with the USUAL options."""
    return run(hinge, **USUAL)


@pytest.fixture
def project(hinge, tmp_path) -> Path:
    """A copy of `hinge` without any job."""
    return copy_input(hinge, tmp_path)


@pytest.fixture
def earlier(project, finished) -> Path:
    """A copy of `finished`, in `project`."""
    return shutil.copytree(finished, project / "job")
