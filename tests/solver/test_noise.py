"""The noise spectrum, against the unit noise that was planted."""

from dataclasses import replace

import pytest
import torch
from planted import planted

from relion_solvar.solver.seeding import with_more_components
from relion_solvar.solver.sweeps import measure_noise


@pytest.mark.parametrize("size", [1e-6, 8.0], ids=["rigid", "varying"])
def test_candidates_that_found_nothing_hide_no_noise(size):
    """Among many particles, a deficit of a few per cent would be taken for evidence of them."""
    case = planted(count=3000, sizes=(size,))
    searching = with_more_components(case.problem, replace(case.truth, noise=case.start.noise), (11,))
    alone, crowded = (measure_noise(case.problem, model)[0, 1:5] for model in (case.truth, searching))
    assert torch.allclose(alone, torch.tensor(2.0), rtol=0.04)
    assert torch.allclose(crowded, alone, rtol=0.01)
