"""Output nodes: the files that RELION offers as input to the next job."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

from relion_solvar.errors import SolvarError
from relion_solvar.io.atomic import write_text
from relion_solvar.io.star.quoting import quoted

NODES_FILE = "RELION_OUTPUT_NODES.star"
PIPELINE_FILE = "default_pipeline.star"


class NodeKind(Enum):
    """RELION 3.1's number, and the label in RELION 5 and the CCP-EM pipeliner."""

    PARTICLES = 3, "ParticleGroupMetadata.star.relion"
    OPTIMISATION_SET = 3, "TomoOptimisationSet.star.relion"
    TOMOGRAMS = 1, "TomogramGroupMetadata.star.relion"
    TRAJECTORIES = 3, "TomoTrajectoryData.star.relion"
    MAP = 6, "DensityMap.mrc"
    MASK = 7, "Mask3D.mrc"
    HALF_MAP = 10, "DensityMap.mrc.halfmap"
    PDF = 13, "LogFile.pdf.relion"

    def __init__(self, number: int, label: str) -> None:
        self.number = number
        self.label = label


@dataclass(frozen=True)
class Node:
    """`path` is `job.directory / name`. Of a pair of half-maps, only the first is a node."""

    path: Path
    kind: NodeKind


def relion_version(project: Path) -> int | None:
    """3, 4 or 5, from the project's pipeline file. None outside a project, or when the file does not tell."""
    try:
        text = (project / PIPELINE_FILE).read_text(encoding="utf-8", errors="replace")
    except OSError:
        return None
    if re.search(r"_rlnPipeLine(Node|Process)Type\b", text):
        return 3
    if not re.search(r"_rlnPipeLine(Node|Process)TypeLabel\b", text):
        return None
    if "ParticleGroupMetadata." in text:
        return 5
    is_5 = re.search(r"^# version 5|_rlnPipeLineNodeTypeLabelDepth", text, re.MULTILINE)
    return 5 if is_5 and "ParticlesData." not in text else 4


def write_nodes(directory: Path, nodes: Sequence[Node], project: Path) -> None:
    """List the nodes in the dialect of the project's RELION, or in both if that is unknown. All must exist."""
    version = relion_version(project)
    columns = ["Name"] + ["Type"] * (version in (3, None)) + ["TypeLabel"] * (version != 3)
    lines = ["", "# version 30001", "", "data_output_nodes", "", "loop_"]
    lines += [f"_rlnPipeLineNode{column} #{number}" for number, column in enumerate(columns, 1)]
    for node in nodes:
        _check_exists(node)
        is_old_particles = version == 4 and node.kind is NodeKind.PARTICLES
        label = "ParticlesData.star.relion" if is_old_particles else node.kind.label
        row = {"Name": _name(node.path, project), "Type": str(node.kind.number), "TypeLabel": label}
        lines.append(" ".join(row[column] for column in columns))
    write_text(directory / NODES_FILE, "\n".join(lines) + "\n\n")


def _check_exists(node: Node) -> None:
    paths = [node.path]
    if node.kind is NodeKind.HALF_MAP:
        paths.append(node.path.with_name(node.path.name.replace("half1", "half2")))
    for path in paths:
        if not path.is_file() or path.stat().st_size == 0:
            raise SolvarError(f"The output {path} is missing or empty. Check the disk, then run the job again.")


def _name(path: Path, project: Path) -> str:
    """The path from the project directory, quoted where STAR needs it."""
    return quoted(path, str(path.relative_to(project) if path.is_relative_to(project) else path))
