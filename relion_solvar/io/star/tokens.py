"""The text of a STAR file as tokens, a few megabytes at a time, whatever its encoding and line ends."""

import codecs
import re
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from relion_solvar.errors import SolvarError
from relion_solvar.io import limits
from relion_solvar.io.star.cryosparc import conversion_advice

CHUNK_BYTES = 1 << 21

_HEADER_LINES = 1_000_000  # allowance for lines that are not rows
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"\x1f\x8b": "compressed with gzip. Unpack it with gunzip.",
    b"PK\x03\x04": "a zip archive or a spreadsheet, not a STAR file. Give the plain-text STAR file.",
}
# As in RELION, a quote opens only at the start of a value, and closes only before white space.
_QUOTED_OR_COMMENT = re.compile(rb"""#[^\n]*|(["'])[^\n]*?\1(?=[\x00- ])""")


@dataclass(frozen=True)
class Tokens:
    """The values on some whole lines, with their quotes. Comments and blank lines are left out."""

    text: bytes
    start: np.ndarray  # (tokens,) offsets into `text`
    end: np.ndarray  # (tokens,)
    first: np.ndarray  # (lines,) each line's first token
    count: np.ndarray  # (lines,) tokens on each line
    line_number: np.ndarray  # (lines,) in the file, from 1

    def words(self, line: int) -> list[bytes]:
        span = slice(self.first[line], self.first[line] + self.count[line])
        return [self.text[start:end] for start, end in zip(self.start[span], self.end[span], strict=True)]

    def gather(self, token: np.ndarray) -> np.ndarray:
        """The given tokens as an array of byte strings."""
        start = self.start[token]
        length = self.end[token] - start
        width = int(length.max())
        characters = sliding_window_view(np.frombuffer(self.text, np.uint8), width)
        late = np.flatnonzero(start >= len(characters))
        values = characters[np.minimum(start, len(characters) - 1)]
        values *= np.arange(width) < length[:, None]
        strings = values.view(f"S{width}")[:, 0]
        for row in late:
            strings[row] = self.text[start[row] : start[row] + length[row]]
        return strings


def read_tokens(path: Path) -> Iterator[Tokens]:
    """Refuse what is not text or is past the limits, then yield the file's tokens in order."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise SolvarError(f"{path}: not a file. Give the name of a STAR file, such as a job's run_data.star.")
        if status.st_size > limits.MAX_STAR_BYTES:
            raise SolvarError(
                f"{path}: {status.st_size / 2**30:.0f} GiB is past the limit of {limits.MAX_STAR_BYTES >> 30} GiB "
                "for a STAR file. Split it with relion_star_handler --split."
            )
        with open(path, "rb") as file:
            if status.st_size > limits.MAX_ROWS:
                _refuse_too_many_lines(path, file)
            line_number = 1
            for text in _whole_lines(path, file):
                yield _tokenise(path, text, line_number)
                line_number += _count_lines(text)
    except OSError as error:
        raise SolvarError(f"{path}: cannot be read ({error.strerror}). Check its name and permissions.") from error
    except UnicodeError as error:
        raise SolvarError(f"{path}: not a STAR file, or damaged text ({error}). Save it again as UTF-8.") from error


def _count_lines(text: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def _refuse_too_many_lines(path: Path, file: BinaryIO) -> None:
    """Counting lines takes no memory and little time, so it comes before parsing."""
    lines = 0
    for text in _utf8_chunks(path, file):
        lines += _count_lines(text)
        if lines > limits.MAX_ROWS + _HEADER_LINES:
            raise limits.too_many_rows(path)


def _encoding(head: bytes) -> str | None:
    """The codec of text that is wider than bytes. Anything else is kept as bytes, as RELION keeps it."""
    for mark, codec in _MARKS:
        if head.startswith(mark):
            return codec
    for zeros, letters, codec in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
        if zeros and not any(zeros) and all(letters):
            return codec
    return None


def _utf8_chunks(path: Path, file: BinaryIO) -> Iterator[bytes]:
    file.seek(0)
    head = file.read(8)
    if head.startswith(b"\x93NUMPY"):
        raise SolvarError(f"{path}: {conversion_advice(path)}")
    for magic, cause in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise SolvarError(f"{path}: {cause}")
    file.seek(len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0)
    chunks: Iterator[bytes] = iter(lambda: file.read(CHUNK_BYTES), b"")
    if codec := _encoding(head):
        chunks = (text.encode() for text in codecs.iterdecode(chunks, codec))
    for chunk in chunks:
        if b"\0" in chunk:
            raise SolvarError(
                f"{path}: holds binary data, so it is damaged or not a STAR file. "
                "Give a plain-text STAR file, such as a job's run_data.star."
            )
        yield chunk


def _whole_lines(path: Path, file: BinaryIO) -> Iterator[bytes]:
    """Pieces of text that end in a line feed, with every kind of line end turned into one."""
    rest = b""
    for chunk in _utf8_chunks(path, file):
        text = rest + chunk
        cut = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1  # a final CR may be half of a CRLF
        text, rest = text[:cut], text[cut:]
        if len(rest) > limits.MAX_LINE_BYTES:
            raise _line_too_long(path)
        if text:
            yield text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
    if rest:
        yield rest.rstrip(b"\r") + b"\n"


def _line_too_long(path: Path) -> SolvarError:
    return SolvarError(
        f"{path}: a line is past the limit of {limits.MAX_LINE_BYTES} bytes. "
        "Check that this is a STAR file, with one row on each line."
    )


def _tokenise(path: Path, text: bytes, first_line_number: int) -> Tokens:
    characters = np.frombuffer(text, np.uint8)
    line_ends = np.flatnonzero(characters == ord("\n"))
    if np.diff(line_ends, prepend=-1).max() > limits.MAX_LINE_BYTES + 1:
        raise _line_too_long(path)
    inside = characters > ord(" ")
    start, end = _runs(inside)

    initial = characters[start]
    special = start[(initial == ord("#")) | (initial == ord('"')) | (initial == ord("'"))]
    done = 0
    for offset in special.tolist():
        if offset < done:
            continue
        match = _QUOTED_OR_COMMENT.match(text, offset)
        if match is None:
            line_number = first_line_number + np.searchsorted(line_ends, offset)
            raise SolvarError(f"{path}, line {line_number}: a quote is not closed. Close it on the same line.")
        done = match.end()
        inside[offset:done] = match[1] is not None
    if len(special):
        start, end = _runs(inside)

    tokens_so_far = np.searchsorted(start, line_ends)
    count = np.diff(tokens_so_far, prepend=0)
    lines = np.flatnonzero(count)
    return Tokens(text, start, end, (tokens_so_far - count)[lines], count[lines], lines + first_line_number)


def _runs(inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    edges = np.flatnonzero(np.diff(inside, prepend=False))
    return edges[::2], edges[1::2]
