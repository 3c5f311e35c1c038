"""Which candidates stay, given their evidence and the agreement of the halves."""

import numpy as np
import pytest

from relion_solvar.solver.support.rank import Support


@pytest.mark.parametrize(("final", "expected"), [(False, [1, 1, 0, 0]), (True, [1, 0, 0, 0])])
def test_a_close_candidate_stays_until_the_final_test(final, expected):
    found = Support(agreement=np.array([0.9, 0.5, 0.5, 0.1]), evidence=np.array([20, 3.9, 2.5, 20]))
    assert found.kept(4, final).tolist() == expected
    assert found.supported.tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize(("final", "expected"), [(False, [1, 1]), (True, [0, 0])])
def test_components_outside_the_focus_go_with_the_last_one_inside(final, expected):
    assert Support(agreement=np.array([0.5, 0.9]), evidence=np.array([3.5, 20])).kept(1, final).tolist() == expected
