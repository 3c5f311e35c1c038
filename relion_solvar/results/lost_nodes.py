"""Outputs that RELION still lists after Continue made fewer of them.

The pipeliner never removes a node of an External job, and its file is not ours to edit. A node without a file brings
warnings and a dead entry in Browse, and the earlier run's file would pass for a result. So each gets a blank file.
"""

import os
import re
import struct
from collections.abc import Sequence
from pathlib import Path

from relion_solvar.io.atomic import atomic_path, write_text
from relion_solvar.results.nodes import PIPELINE_FILE, Node

_NOTE = "relion_solvar: blank, because the last run has no such output"
_NUMBERED = re.compile(r"(states|components|frames|parts|subunits)/\w+\.(mrc|star)")
_MRC_HEADER_BYTES = 1024


def blank_lost_nodes(directory: Path, nodes: Sequence[Node], project: Path) -> list[Path]:
    """Write and return the files that the project lists in `directory`, and that this run did not make."""
    try:
        words = (project / PIPELINE_FILE).read_text(encoding="utf-8", errors="replace").split()
    except OSError:
        return []
    prefix = os.path.relpath(directory.resolve(), project.resolve()) + "/"
    listed = sorted({word.removeprefix(prefix) for word in words if word.startswith(prefix)})
    lost = [directory / name for name in listed if _NUMBERED.fullmatch(name) and not (directory / name).exists()]
    template = next((node.path for node in nodes if node.path.suffix == ".mrc"), None)
    lost = [path for path in lost if template or path.suffix == ".star"]
    for path in lost:
        if path.suffix == ".star":
            write_text(path, f"# {_NOTE}\n\n# version 30001\n\ndata_particles\n\nloop_\n_rlnImageName #1\n\n")
        elif template:
            for name in {path.name, path.name.replace("half1", "half2")}:
                _write_zeros(path.with_name(name), template)
    return lost


def _write_zeros(path: Path, template: Path) -> None:
    """A map on the grid of one of ours. It is a sparse file, and takes no room."""
    with open(template, "rb") as file:
        header = bytearray(file.read(_MRC_HEADER_BYTES))
    struct.pack_into("12x", header, 76)  # the least, largest and mean value
    struct.pack_into("4x", header, 216)  # the standard deviation
    struct.pack_into("80s", header, 224, _NOTE.encode())  # the first label
    with atomic_path(path) as partial, open(partial, "wb") as file:
        file.write(header)
        file.truncate(template.stat().st_size)
