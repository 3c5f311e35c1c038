"""STAR files. starfile writes the tables that we make, and reads side files. Particle tables are read and written here.

Those hold users' text, which must come back unchanged: starfile turns `00255` into 255, rounds on writing, changes
apostrophes into double quotes and pads short rows without a word. It also holds a Python object for every value, which
for two million particles is more memory than the job may use.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.atomic import atomic_path, write_text
from relion_solvar.io.text_columns import batches, encode, format_column, join_rows, not_finite

VERSION_LINE = "# version 30001"

_RESERVED = re.compile(r"[_;$]|data_|loop_|save_|stop_|global_|\Z", re.IGNORECASE)
_SPECIAL = re.compile(r"""[\x00- #"']""")
_UNWRITABLE = re.compile(r"[\0\r\n]")


def read_side_file(path: Path, kind: str) -> dict[str, Any]:
    """The tables of a small STAR file, each a DataFrame or a dictionary. `kind` names such a file in the error."""
    import starfile

    try:
        return starfile.read(path, always_dict=True)
    except Exception as error:  # starfile has no error of its own
        raise SolvarError(f"{path}: unreadable as {kind} ({error}). Copy it again.") from error


def write_tables(path: Path, tables: Mapping[str, Any]) -> None:
    """Write tables of our own, whole or not at all: DataFrames, or dictionaries of columns or of scalars."""
    import pandas as pd
    import starfile

    blocks = {
        name: pd.DataFrame(table) if any(np.ndim(table[label]) for label in table) else table
        for name, table in tables.items()
    }
    for label, values in (column for table in blocks.values() for column in table.items()):
        if np.any(pd.isna(values)) or np.any(np.isin(values, [np.inf, -np.inf])):
            raise not_finite(path, label)
    blocks = {name: _with_truths_as_numbers(table) for name, table in blocks.items()}
    text = starfile.to_string(blocks, float_format="%.10g", sep=" ").partition("\n")[2]  # the first line holds the time
    write_text(path, text.replace("\ndata_", f"\n{VERSION_LINE}\n\ndata_"))


def _with_truths_as_numbers(table: Any) -> Any:
    """RELION reads True as 0."""
    table = table.copy()
    for label in [label for label in table if np.asarray(table[label]).dtype == bool]:
        table[label] = table[label] * 1
    return table


def write_particle_columns(path: Path, name: str, table: Any) -> None:
    """Write one loop with a row for each particle, whole or not at all, from a DataFrame or a dictionary of columns."""
    arrays, quote = {label: np.asarray(values) for label, values in table.items()}, partial(_quote, path)
    parts = batches(max(map(len, arrays.values())))
    text = ([format_column(path, label, values[part], quote) for label, values in arrays.items()] for part in parts)
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        write_block(file, name, list(arrays), text, is_loop=True)


def write_block(
    file: BinaryIO,
    name: str,
    labels: Sequence[str],
    text: Iterable[Sequence[np.ndarray]],
    *,
    is_loop: bool,
    versioned: bool = True,
) -> None:
    """Write one table as RELION lays it out. `text` yields batches of rows, as one array of byte strings per label."""
    file.write(encode(f"\n{VERSION_LINE}\n" * versioned + f"\ndata_{name}\n\n"))
    if is_loop:
        file.write(encode("loop_\n" + "".join(f"_{label} #{number}\n" for number, label in enumerate(labels, 1))))
    for columns in text:
        if is_loop:
            file.write(join_rows(columns, b" "))
        else:
            for label, column in zip(labels, columns, strict=True):
                file.write(encode(f"_{label:<39} ") + column[0] + b"\n")
    file.write(b"\n")


def _quote(path: Path, text: str) -> str:
    if not _RESERVED.match(text) and not _SPECIAL.search(text):
        return text
    if not _UNWRITABLE.search(text):
        for mark in sorted("\"'", key=text.count):
            if not re.search(mark + r"[\x00- ]", text):
                return mark + text + mark
    raise SolvarError(f"{path}: a STAR file cannot hold {text[:80]!r}. Use a name without line breaks or quotes.")
