"""The jobs that led to a file, from the project's default_pipeline.star."""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from relion_solvar.errors import SolvarError
from relion_solvar.io.particles.locating import Locator
from relion_solvar.io.star.parser import parse_star

_EDGE = ("rlnPipeLineEdgeFromNode", "rlnPipeLineEdgeProcess")
# Only these jobs are followed back, because they can pass on particles with the poses that they were given.
_PASSING_ON = ("Select/", "JoinStar/", "CtfRefine/", "Polish/", "Extract/", "Subtract/", "Class3D/")


def earlier_files(path: Path, project_dir: Path | None = None) -> Iterator[list[Path]]:
    """The STAR files that the job which wrote `path` took as input; then those that their jobs took, and so on."""
    inputs: dict[str, list[Path]] = defaultdict(list)
    for project in Locator(path, project_dir).directories:
        with suppress(SolvarError):  # there is no such file, or RELION is writing it
            for table in parse_star(project / "default_pipeline.star"):
                if all(label in table for label in _EDGE):
                    for node, job in zip(*map(table.text, _EDGE), strict=True):
                        if job.startswith(_PASSING_ON) and node.endswith(".star"):
                            inputs[os.path.realpath(project / job)].append(project / node)
    files = [path]
    while files := [node for file in files for node in inputs.pop(os.path.realpath(file.parent), ())]:
        yield files
