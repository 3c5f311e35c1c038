"""What a flex job says of its local resolutions."""

from types import SimpleNamespace

import numpy as np
import pytest

from relion_solvar.report.flex_summary import FlexSummary, verdict


@pytest.mark.parametrize(("share_gaining", "is_doubted"), [(0.8, False), (0.2, True)])
def test_a_gain_in_only_a_little_of_the_density_is_doubted(share_gaining, is_doubted):
    before = np.full((10, 10, 10), 9.0)
    after = np.where(np.arange(10) < 10 * share_gaining, 6, before)
    whole, one = SimpleNamespace(angstrom=7.0), np.ones(1)
    summary = FlexSummary(200, 1, False, before[None] > 0, one, one > 0, whole, whole, before, after, before, (), ())
    text = " ".join(verdict(summary))
    assert f"goes from 9.0 to {9 if is_doubted else 6}.0 A" in text
    assert ("gained nothing" in text) == is_doubted
