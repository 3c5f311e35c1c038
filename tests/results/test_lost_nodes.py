"""Outputs that RELION still lists after a later run made fewer of them."""

import mrcfile
import numpy as np
import pytest

from relion_solvar.io.maps import write_map
from relion_solvar.results import names
from relion_solvar.results.lost_nodes import blank_lost_nodes
from relion_solvar.results.nodes import PIPELINE_FILE, Node, NodeKind


@pytest.mark.parametrize("name", [names.state_map, names.component, names.frame, names.part_mask, names.subunit_map])
def test_each_kind_of_numbered_map_is_left_blank(tmp_path, name):
    job = tmp_path / "External/job001"
    write_map(job / name(1), np.ones((8, 8, 8)), 2.0)
    (tmp_path / PIPELINE_FILE).write_text("".join(f"External/job001/{name(number)} 6\n" for number in (1, 2)))
    assert blank_lost_nodes(job, [Node(job / name(1), NodeKind.MAP)], tmp_path) == [job / name(2)]
    assert mrcfile.read(job / name(1)).all()
    np.testing.assert_array_equal(mrcfile.read(job / name(2)), np.zeros((8, 8, 8)))
