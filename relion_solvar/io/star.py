"""STAR files, read and written without changing any value's text.

starfile is not used here. It turns `00255` into 255, rounds on writing, changes apostrophes into double quotes, pads
short rows without a word, caches files by their path, and holds a Python object for every value, which for two million
particles is more memory than the job may use. The tests use it as an independent reader.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.atomic import atomic_path
from relion_solvar.io.star_parser import parse_star
from relion_solvar.io.star_table import Table
from relion_solvar.io.text_columns import batches, encode, format_column, join_rows

if TYPE_CHECKING:
    import pandas as pd

VERSION_LINE = "# version 30001"

_RESERVED = re.compile(r"[_;$]|data_|loop_|save_|stop_|global_|\Z", re.IGNORECASE)
_SPECIAL = re.compile(r"""[\x00- #"']""")
_UNWRITABLE = re.compile(r"[\0\r\n]")


@dataclass(frozen=True)
class StarDocument:
    """The tables of one file, in order."""

    blocks: tuple[Table, ...]

    @cached_property
    def tables(self) -> "dict[str, pd.DataFrame]":
        """Each table by its name without `data_`, as text. Label-value pairs make a table of one row."""
        import pandas as pd

        return {
            block.name: pd.DataFrame({label: block.text(label) for label in block.columns}, dtype=object)
            for block in self.blocks
        }


def read_star(path: Path) -> StarDocument:
    """Read any STAR file. Malformed text is refused with its line."""
    return StarDocument(parse_star(Path(path)))


def write_tables(path: Path, tables: "Mapping[str, pd.DataFrame | Mapping[str, Any]]") -> None:
    """Write a new STAR file, whole or not at all. NaN and infinite numbers are refused.

    A DataFrame or a dictionary of sequences becomes a loop; a dictionary of scalars becomes label-value pairs.
    Names have no `data_`, and labels no leading underscore.
    """
    quote = partial(_quote, path)
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        for name, table in tables.items():
            arrays = {str(label): np.asarray(values) for label, values in table.items()}
            shapes = {values.shape for values in arrays.values()} or {()}
            shape = shapes.pop()
            if shapes or len(shape) > 1:
                raise ValueError(f"data_{name} must hold only scalars, or only columns of one length")
            text = (
                [format_column(path, label, np.atleast_1d(values)[batch], quote) for label, values in arrays.items()]
                for batch in batches(shape[0] if shape else 1)
            )
            write_block(file, name, list(arrays), text, is_loop=bool(shape))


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
