"""STAR files. starfile reads side files. All others are read and written here.

They hold users' text, which must come back unchanged: starfile turns `00255` into 255, rounds on writing, changes
apostrophes into double quotes and pads short rows without a word. It also holds a Python object for every value, which
for two million particles is more memory than the job may use.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.atomic import atomic_path
from relion_solvar.io.star.quoting import quoted
from relion_solvar.io.text_columns import batches, encode, format_column, join_rows

VERSION_LINE = "# version 30001"


def read_side_file(path: Path, kind: str) -> dict[str, Any]:
    """The tables of a small STAR file, each a DataFrame or a dictionary. `kind` names such a file in the error."""
    import starfile

    try:
        return starfile.read(path, always_dict=True)
    except Exception as error:  # starfile has no error of its own
        raise SolvarError(f"{path}: unreadable as {kind} ({error}). Copy it again.") from error


def write_tables(path: Path, tables: Mapping[str, Any]) -> None:
    """Write tables of our own, whole or not at all: DataFrames, or dictionaries of columns or of scalars."""
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        for name, table in tables.items():
            is_loop = any(np.ndim(table[label]) for label in table)
            columns = np.broadcast_arrays(*(np.atleast_1d(table[label]) for label in table))
            arrays, quote = dict(zip(table, columns, strict=True)), partial(quoted, path)
            parts = batches(max(map(len, columns), default=0))
            text = ([format_column(path, label, each[part], quote) for label, each in arrays.items()] for part in parts)
            write_block(file, name, list(arrays), text, is_loop=is_loop)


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
