"""What a flex job says of its local resolutions."""

from types import SimpleNamespace

import numpy as np
import pytest

from relion_solvar.report.flex_summary import FlexSummary, verdict


@pytest.mark.parametrize(
    ("box", "share_gaining", "remark"), [(100, 0.8, None), (100, 0.2, "gained nothing"), (42, 0, "the pixel size")]
)
def test_no_gain_is_blamed_on_the_motion_only_where_the_pixels_left_room(box, share_gaining, remark):
    """The consensus has 10 A everywhere, which is the last shell at box 42."""
    before = np.full((10, 10, 10), 10.0)
    local = before, np.where(np.arange(10) < 10 * share_gaining, 6, before), before
    whole, one, maps = SimpleNamespace(angstrom=7.0), np.ones(1), (np.zeros((box,) * 3),) * 2
    text = " ".join(verdict(FlexSummary(200, 1, False, before[None] > 0, one, one > 0, whole, whole, *local, maps, ())))
    assert f"goes from 10.0 to {10 if remark else 6}.0 A" in text
    assert [each for each in ("gained nothing", "the pixel size") if each in text] == [remark] * bool(remark)
