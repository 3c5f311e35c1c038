import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial import cKDTree

from relion_solvar.latents.embedding import umap_positions


def test_classes_stay_apart_beyond_the_fitted_sample(capfd):
    rng = np.random.default_rng(0)
    kind = rng.integers(4, size=5000)
    latents = 3 * np.eye(6)[kind + 2] + rng.normal(0, 0.3, (5000, 6))  # the first two axes show nothing
    positions = umap_positions(latents, 0)
    neighbour = cKDTree(positions).query(positions, 10)[1][:, -1]
    assert np.mean(kind[neighbour] == kind) > 0.99
    np.testing.assert_array_equal(umap_positions(latents, 0), positions)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(("count", "rank"), [(100, 0), (100, 1), (3, 4), (31, 2), (50, 128)])
def test_small_and_degenerate_input(count, rank):
    positions = umap_positions(np.random.default_rng(0).normal(size=(count, rank)), 0)
    assert positions.shape == (count, 2) and np.isfinite(positions).all()
    assert len(np.unique(positions, axis=0)) == (count if rank else 1)


def test_a_second_process_compiles_nothing():
    script = """
import numpy as np
from numba.core import event
from relion_solvar.latents.embedding import umap_positions
with event.install_recorder("numba:compile") as recorder:
    umap_positions(np.random.default_rng(0).normal(size=(200, 3)), 0)
print(len(recorder.buffer))
"""
    runs = [subprocess.run([sys.executable, "-c", script], capture_output=True, text=True) for _ in range(2)]
    assert [run.stderr for run in runs] == ["", ""]
    assert runs[1].stdout == "0\n"
