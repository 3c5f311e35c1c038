"""Fixtures for what a test needs from the machine. Absent programs skip a test, except in CI, where they fail it."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from relion_solvar.runner.resources import cache_environment, tune_libraries

os.environ.update(cache_environment())
tune_libraries()
# RELION and the launcher look up relion_solvar by name, also when this environment is not activated.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def find_program(*names: str) -> Path:
    for name in names:
        if found := shutil.which(name):
            return Path(found)
    if os.environ.get("CI"):
        pytest.fail(f"{names[0]} is not on PATH, and CI must run this test")
    pytest.skip(f"{names[0]} is not on PATH")


@pytest.fixture(scope="session")
def relion() -> Path:
    """The directory of RELION's programs, which is on PATH."""
    return find_program("relion_pipeliner").parent


@pytest.fixture(scope="session")
def chromium() -> Path:
    """The browser. Its driver is on PATH as chromedriver."""
    find_program("chromedriver")
    return find_program("chromium", "chromium-browser", "google-chrome")


@pytest.fixture(scope="session")
def shared() -> Path:
    """Optional reference data beside the checkout."""
    path = Path(__file__).resolve().parents[2] / "shared"
    if not (path / "data").is_dir():
        pytest.skip("the optional reference data is absent")
    return path


def pytest_runtest_setup(item: pytest.Item) -> None:
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("no CUDA device")
