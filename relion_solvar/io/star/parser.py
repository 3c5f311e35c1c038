"""From a STAR file's tokens to its tables."""

from pathlib import Path

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io import limits
from relion_solvar.io.star.table import Table, decode, shown
from relion_solvar.io.star.tokens import Tokens, read_tokens

# A column is as wide as its longest value. These bound the padding that one freak value can cause.
_FREE_PADDING_BYTES = 1 << 27
_PADDING_RATIO = 16


def parse_star(path: Path) -> tuple[Table, ...]:
    """Every table of the file, in order."""
    parser = _Parser(path)
    try:
        for tokens in read_tokens(path):
            parser.feed(tokens)
        parser.close_block()
    except MemoryError:
        del parser
        raise SolvarError(
            f"{path}: not enough memory to read it; about {3 * path.stat().st_size / 2**30:.1f} GiB are needed. "
            "Ask the queue for more memory, or split the file with relion_star_handler --split."
        ) from None
    if not parser.tables:
        raise SolvarError(
            f"{path}: empty, or not a STAR file (no line starts a data_ table). "
            "Give a STAR file such as Refine3D's run_data.star."
        )
    return tuple(parser.tables.values())


class _Block:
    """A `data_` block while it is being read."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        self.is_loop = False
        self.labels: dict[str, str] = {}  # lower case to the file's spelling
        self.pieces: list[list[np.ndarray]] = []  # for each column
        self.line_numbers: list[np.ndarray] = []
        self.rows = 0
        self.text_bytes = 0
        self.longest = (0, 0)  # length and line of the longest value

    def error(self, line_number: int, message: str) -> SolvarError:
        return SolvarError(f"{self.path}, data_{self.name} line {line_number}: {message}")

    def start_loop(self, line_number: int) -> None:
        if self.labels:
            raise self.error(line_number, "a second table in one block. Put a data_ line of its own before it.")
        self.is_loop = True

    def add_label(self, words: list[bytes], line_number: int) -> None:
        label = decode(words[0][1:])
        if label.lower() in self.labels:
            raise self.error(line_number, f"the label {shown(words[0])} is repeated. Remove one of the two columns.")
        if len(self.labels) == limits.MAX_COLUMNS:
            raise self.error(line_number, f"past the limit of {limits.MAX_COLUMNS} columns. Remove some.")
        if self.is_loop:
            if self.rows:
                raise self.error(line_number, f"the label {shown(words[0])} follows the rows. Move it above them.")
            if len(words) > 1 and words[1].startswith(b"_"):
                raise self.error(line_number, "several labels on one line. Put each on a line of its own.")
            self.pieces.append([])
        else:
            if len(words) != 2:
                raise self.error(
                    line_number,
                    f"{shown(words[0])} has {len(words) - 1} values, not one. "
                    "Put loop_ before a table's labels, and quotes around a value with spaces.",
                )
            self.pieces.append([np.array(words[1:])])
            self.line_numbers = self.line_numbers or [np.array([line_number])]
        self.labels[label.lower()] = label

    def add_rows(self, tokens: Tokens, lines: slice) -> None:
        first, count, line_number = tokens.first[lines], tokens.count[lines], tokens.line_number[lines]
        if not self.is_loop or not self.labels:
            raise self.error(line_number[0], "values with no labels. Put loop_ and the labels above them.")
        if (count != len(self.labels)).any():
            row = int((count != len(self.labels)).argmax())
            raise SolvarError(
                f"{self.path}, data_{self.name} row {self.rows + row + 1} (line {line_number[row]}): {count[row]} "
                f"values for {len(self.labels)} labels. Correct the row: values are separated by spaces, and one that "
                "holds spaces needs quotes. If the file was cut short, copy it again."
            )
        self.rows += len(first)
        if self.rows > limits.MAX_ROWS:
            raise limits.too_many_rows(self.path)
        self._check_padding(tokens, first, line_number)
        for column, pieces in enumerate(self.pieces):
            pieces.append(tokens.gather(first + column))
        self.line_numbers.append(line_number)

    def _check_padding(self, tokens: Tokens, first: np.ndarray, line_number: np.ndarray) -> None:
        span = slice(first[0], first[-1] + len(self.labels))
        lengths = tokens.end[span] - tokens.start[span]
        self.text_bytes += int(lengths.sum())
        self.longest = max(self.longest, (int(lengths.max()), line_number[lengths.argmax() // len(self.labels)]))
        length, line = self.longest
        if length * self.rows > _FREE_PADDING_BYTES + _PADDING_RATIO * self.text_bytes:
            raise self.error(line, f"a value of {length} bytes is far longer than other rows. Correct or remove it.")

    def table(self) -> Table:
        columns = {}
        for label, pieces in zip(self.labels.values(), self.pieces, strict=True):
            columns[label] = np.concatenate(pieces) if pieces else np.empty(0, "S1")
            pieces.clear()
        line_number = np.concatenate(self.line_numbers) if self.line_numbers else np.empty(0, np.int64)
        return Table(self.path, self.name, columns, line_number, self.is_loop)


class _Parser:
    """Looks at headings and labels one by one, and takes the rows between them in bulk."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.tables: dict[str, Table] = {}  # by name in lower case
        self.block: _Block | None = None

    def feed(self, tokens: Tokens) -> None:
        initial = np.frombuffer(tokens.text, np.uint8)[tokens.start[tokens.first]]
        maybe_heading = (initial == ord("_")) | ((tokens.count == 1) & np.isin(initial, list(b"dDlL")))
        done = 0
        for line in np.flatnonzero(maybe_heading).tolist():
            words = tokens.words(line)
            if self._is_heading(words):
                self._take_rows(tokens, slice(done, line))
                self._take_heading(words, int(tokens.line_number[line]))
                done = line + 1
        self._take_rows(tokens, slice(done, len(initial)))

    def close_block(self) -> None:
        if self.block is not None:
            self.tables[self.block.name.lower()] = self.block.table()

    def _is_heading(self, words: list[bytes]) -> bool:
        if words[0].startswith(b"_"):  # a label, unless it is the first value of a whole row
            return not (self.block is not None and self.block.is_loop and len(words) == len(self.block.labels) > 2)
        return words[0].lower().startswith(b"data_") or words[0].lower() == b"loop_"

    def _take_rows(self, tokens: Tokens, lines: slice) -> None:
        if self.block is not None and lines.stop > lines.start:  # like RELION, pass over text before the first table
            self.block.add_rows(tokens, lines)

    def _take_heading(self, words: list[bytes], line_number: int) -> None:
        if words[0].lower().startswith(b"data_"):
            self.close_block()
            self.block = _Block(self.path, decode(words[0][5:]))
            if self.block.name.lower() in self.tables:
                raise self.block.error(
                    line_number, "a second table of this name. Join STAR files with RELION's Join star files job."
                )
            if len(self.tables) == limits.MAX_TABLES:
                raise self.block.error(line_number, f"past the limit of {limits.MAX_TABLES} tables. Remove some.")
        elif self.block is None:
            raise SolvarError(
                f"{self.path}, line {line_number}: a table with no name. Put a line such as data_particles above it."
            )
        elif words[0].startswith(b"_"):
            self.block.add_label(words, line_number)
        else:
            self.block.start_loop(line_number)
