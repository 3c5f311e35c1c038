"""Columns of values turned into lines of text, in bulk. Shared by the STAR and CSV writers."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from relion_solvar.errors import SolvarError

_BATCH_ROWS = 1 << 14


def batches(rows: int) -> Iterator[slice]:
    return (slice(start, start + _BATCH_ROWS) for start in range(0, rows, _BATCH_ROWS))


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def format_numbers(values: np.ndarray, template: bytes) -> np.ndarray:
    """(n,) byte strings from (n,) numbers and a template such as `%.6f`."""
    parts = (values[batch].tolist() for batch in batches(len(values)))
    texts = [np.array(((template + b" ") * len(part) % tuple(part)).split()) for part in parts]
    return np.concatenate(texts) if texts else np.empty(0, "S1")


def format_column(path: Path, label: str, values: np.ndarray, quote: Callable[[str], str]) -> np.ndarray:
    """(n,) byte strings: truth values as 0 and 1, floats to 7 digits (10 for doubles), and text through `quote`."""
    if values.dtype == object and not any(isinstance(item, str) for item in values.tolist()):
        values = np.array(values.tolist())
    if values.dtype.kind in "biu":
        return format_numbers(values, b"%d")
    if values.dtype.kind == "f" and np.isfinite(values).all():
        return format_numbers(values, b"%.10g" if values.itemsize > 4 else b"%.7g")
    if all(isinstance(item, str) for item in values.tolist()):
        return np.array([encode(quote(item)) for item in values.tolist()], dtype="S")
    raise not_finite(path, label)


def not_finite(path: Path, label: str) -> SolvarError:
    return SolvarError(
        f"{path}: not written, because {label} holds a missing, NaN or infinite value. "
        "Check the input images; if they look right, report this with run.out."
    )


def join_rows(columns: Sequence[np.ndarray], separator: bytes) -> bytes:
    """One line for each row of some (n,) arrays of byte strings."""
    rows = len(columns[0])
    between = np.full((rows, 1), ord(separator), np.uint8)
    padded = [np.ascontiguousarray(column).view(np.uint8).reshape(rows, column.itemsize) for column in columns]
    characters = np.concatenate([part for column in padded for part in (column, between)], axis=1)
    characters[:, -1] = ord("\n")
    return characters.tobytes().replace(b"\0", b"")
