"""One table of a STAR file, each value held as the bytes that the file had."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.text_columns import batches

FEW_ROWS = 0.05  # the share of rows that may be left out for a fault. More show that the file itself is wrong
_LARGEST_NUMBER = 1e15
_NO_VALUE = (b"nan", b"inf", b"infinity", b"<na>")


def decode(value: bytes) -> str:
    """Bytes that are not UTF-8 survive the round trip, as they do in file names."""
    return value.decode("utf-8", "surrogateescape")


def unquote(value: bytes) -> bytes:
    return value[1:-1] if value[:1] in (b'"', b"'") else value


def shown(value: bytes) -> str:
    """A value as a message shows it: short and printable."""
    return repr(value[:80].decode("utf-8", "replace") + "..." * (len(value) > 80))


@dataclass(frozen=True)
class Table:
    """A loop, or label-value pairs held as one row. Labels have no leading underscore, and match in any case."""

    path: Path
    name: str  # without `data_`
    columns: dict[str, np.ndarray]  # each (n,) byte strings, with their quotes
    line_number: np.ndarray  # (n,)
    is_loop: bool = True

    def __len__(self) -> int:
        return len(self.line_number)

    def __contains__(self, label: str) -> bool:
        return self._spelling(label) in self.columns

    def raw(self, label: str) -> np.ndarray:
        """(n,) byte strings, with their quotes."""
        return self.columns[self._spelling(label)]

    def values(self, label: str) -> Iterator[bytes]:
        """Each row's value, without quotes."""
        column = self.raw(label)
        values = chain.from_iterable(column[batch].tolist() for batch in batches(len(column)))
        initial = np.ascontiguousarray(column).view(np.uint8)[:: column.itemsize]
        return map(unquote, values) if ((initial == ord('"')) | (initial == ord("'"))).any() else values

    def text(self, label: str) -> np.ndarray:
        """(n,) object array of str, without quotes."""
        return np.fromiter(map(decode, self.values(label)), object, len(self))

    def codes(self, label: str) -> np.ndarray:
        """(n,) integers from 0, equal where the text is equal."""
        seen: dict[bytes, int] = {}
        return np.fromiter((seen.setdefault(value, len(seen)) for value in self.values(label)), np.int64, len(self))

    def numbers(self, label: str, default: float | None = None, gaps: float = 0) -> np.ndarray:
        """(n,) finite float64; `default` throughout where the column is absent.

        A share `gaps` of the rows may say nan or inf, as programs write where a fit has failed. They give NaN.
        """
        if default is not None and label not in self:
            return np.full(len(self), default, dtype=np.float64)
        numbers = self.numbers_or_nan(label)
        valid = np.abs(numbers) < _LARGEST_NUMBER
        if 0 < len(bad := np.flatnonzero(~valid)) <= gaps * len(self):
            valid[bad] = [unquote(text).lower().lstrip(b"+-") in _NO_VALUE for text in self.raw(label)[bad].tolist()]
            numbers[bad] = np.nan
        self.require(label, valid, "a finite number, written with a decimal point")
        return numbers

    def numbers_or_nan(self, label: str) -> np.ndarray:
        """(n,) with NaN for text: a column that only a check reads is no reason to refuse a file."""
        with suppress(ValueError):  # faster, where every value is a number
            if b"_" not in self.raw(label).tobytes():  # Python reads 1_0 as 10, and RELION as 1
                return np.fromiter(map(float, self.values(label)), np.float64, len(self))
        return np.fromiter(map(to_number, self.values(label)), np.float64, len(self))

    def integers(self, label: str) -> np.ndarray:
        """(n,) int64. Whole numbers written as `1.000000` are accepted."""
        numbers = self.numbers(label)
        self.require(label, numbers == np.round(numbers), "a whole number")
        return numbers.astype(np.int64)

    def require(self, label: str, valid: np.ndarray, expected: str) -> None:
        """Refuse the first row where `valid` (n,) is false."""
        if not valid.all():
            row = int(valid.argmin())
            others = len(valid) - int(valid.sum()) - 1
            raise self.error(
                row,
                f"{label} is {shown(unquote(self.raw(label)[row]))}, but must be {expected}. "
                f"Correct or remove this row{f' and {others} more like it' if others else ''}.",
            )

    def error(self, row: int, message: str) -> SolvarError:
        """An error about one row, counted from 0."""
        return SolvarError(f"{self.path}, data_{self.name} row {row + 1} (line {self.line_number[row]}): {message}")

    def with_column(self, label: str, values: np.ndarray, rows: np.ndarray | None = None) -> "Table":
        """Replace or append a column of byte strings. With `rows`, `values` go there and other rows keep their text."""
        if rows is not None:
            column = self.raw(label).astype(np.promote_types(self.raw(label).dtype, values.dtype))
            column[rows] = values
            values = column
        return replace(self, columns={**self.columns, self._spelling(label): values})

    def _spelling(self, label: str) -> str:
        if label in self.columns:
            return label
        return next((own for own in self.columns if own.lower() == label.lower()), label)


def to_number(value: bytes) -> float:
    """NaN for text that is not a number."""
    try:
        return float("nan") if b"_" in value else float(value)
    except ValueError:
        return float("nan")
