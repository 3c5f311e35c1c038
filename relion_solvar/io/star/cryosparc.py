"""The command that turns one of cryoSPARC's .cs files into a STAR file, worked out from the file and its fellows."""

import os
import shlex
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.lib.format import open_memmap


def conversion_advice(path: Path) -> str:
    """What follows the file's name in the refusal."""
    tables = _job_tables(path)
    first = {name: table[name][0] for table in reversed(tables.values()) for name in table.dtype.names or ()}
    words = ["csparc2star.py", *(os.path.abspath(file) for file in tables or [path]), f"{path.stem}.star"]
    advice = [f"a cryoSPARC .cs file, not a STAR file. Convert it with pyem, and give the result: {shlex.join(words)}"]
    with suppress(KeyError):  # shifts are in pixels of the box that was refined
        if abs((scale := first["blob/psize_A"] / first["alignments3D/psize_A"]) - 1) > 1e-3:
            advice[0] += f" --boxsize {first['blob/shape'][0] * scale:.0f}"
            advice.append("--boxsize rescales the shifts, as pyem 0.68 needs. Leave it out if yours does that itself.")
    if not any(name.startswith(("alignments3D", "alignments_class")) for name in first):
        advice.append("It holds no 3D poses, so convert the particles of a refinement job instead.")
    stack = os.fsdecode(bytes(first.get("blob/path", b""))).lstrip(">")
    for project in [folder for folder in path.absolute().parents if stack and os.path.isfile(folder / stack)][:1]:
        advice.append(f"Its stacks are named from {project}. Link their folders, such as {Path(stack).parts[0]}, here.")
    if any(table["ctf/phase_shift_rad"].any() for table in tables.values() if _has(table, "ctf/phase_shift_rad")):
        advice.append("These particles have a phase shift: check that the result has rlnPhaseShift, in degrees.")
    advice.append(
        "Leave out --flipy while the images are cryoSPARC's own. If you extract them again from RELION's micrographs "
        "after cryoSPARC's motion correction, add --inverty --flipy, because those are flipped in y."
    )
    return "\n".join(advice)


def _job_tables(path: Path) -> dict[Path, np.ndarray]:
    """The file and those beside it that describe the same particles. pyem takes the poses from the first."""
    tables: dict[Path, np.ndarray] = {}
    for file in dict.fromkeys([path, *sorted(path.parent.glob("*.cs"), reverse=True)]):
        with suppress(OSError, ValueError, EOFError):
            if file.is_file() and _has(table := open_memmap(file, mode="r"), "uid") and table.ndim == 1 and len(table):
                tables[file] = table
    if path not in tables:
        return {}
    own, is_passthrough = np.sort(tables[path]["uid"]), "passthrough" in path.name
    fellows = (file for file in tables if ("passthrough" in file.name) != is_passthrough)
    same = [file for file in fellows if np.array_equal(np.sort(tables[file]["uid"]), own)][:1]
    return {file: tables[file] for file in ([*same, path] if is_passthrough else [path, *same])}


def _has(table: np.ndarray, field: str) -> bool:
    return field in (table.dtype.names or ())
