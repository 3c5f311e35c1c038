"""Frozen dataclasses as versioned .npz files, with no pickles.

The archive's member `layout` is JSON text: `{"version": 3, "type": "Fit", "fields": {...}}`. A field is a JSON
scalar, a list (for a tuple), `{"array": member}` for an array in the same archive, or `{"fields": {...}}` for a nested
record or dictionary. The classes to build come from the annotations of the class that the caller asks for,
never from the file.
"""

import dataclasses
import json
import types
import typing
import zipfile
import zlib
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.atomic import atomic_path
from relion_solvar.results.migrations import MIGRATIONS

FORMAT_VERSION = 3

Record = TypeVar("Record")

_LAYOUT = "layout"
_DAMAGE = (ValueError, KeyError, TypeError, EOFError, RuntimeError, OSError, zipfile.BadZipFile, zlib.error)


def save(path: Path, record: Any) -> None:
    """Store a dataclass of arrays, scalars, None, dataclasses and tuples of these. Equal records give equal bytes."""
    arrays: dict[str, np.ndarray] = {}
    layout = {"version": FORMAT_VERSION, "type": type(record).__name__, **_encode(record, "record", arrays)}
    arrays[_LAYOUT] = np.frombuffer(json.dumps(layout).encode(), dtype=np.uint8)
    with atomic_path(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: Path, cls: type[Record]) -> Record:
    """Read back what `save` stored, upgrading older formats."""
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise SolvarError(f"{path}: cannot be read ({error.strerror}). Run the job that writes it again.") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            layout = json.loads(_member(archive, _LAYOUT).tobytes())
            if layout["version"] > FORMAT_VERSION:
                raise SolvarError(
                    f"{path}: stored in format {layout['version']}, and this relion_solvar reads up to format "
                    f"{FORMAT_VERSION}. Upgrade relion_solvar."
                )
            if layout["type"] != cls.__name__:
                raise ValueError(f"it holds {layout['type']}, not {cls.__name__}")
            fields = _decode(layout, archive)
        for version in range(layout["version"], FORMAT_VERSION):
            fields = MIGRATIONS[version](layout["type"], fields)
        record: Record = _build(fields, cls, cls.__name__)
    except _DAMAGE as error:
        raise SolvarError(
            f"{path}: damaged, or not written by relion_solvar ({error}). Delete it and run its job again."
        ) from error
    return record


def _encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {"array": name}
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple):
        return [_encode(item, f"{name}.{index}", arrays) for index, item in enumerate(value)]
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
    if isinstance(value, dict):
        return {"fields": {key: _encode(item, f"{name}.{key}", arrays) for key, item in value.items()}}
    raise TypeError(f"{name}: a {type(value).__name__} cannot be stored")


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        array: np.ndarray = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # reaching the end also makes zipfile verify the checksum
            raise ValueError(f"{name} is longer than its header says")
    return array


def _decode(node: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, archive) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return _member(archive, node["array"])
    return {key: _decode(item, archive) for key, item in dict(node["fields"]).items()}


def _build(value: Any, annotation: Any, name: str) -> Any:
    """Turn dictionaries into the dataclasses that `annotation` names, and check the types of the rest."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    kind = origin or annotation
    if annotation is Any:
        return value
    if origin is typing.Literal:
        if value in arguments:
            return value
    elif origin in (typing.Union, types.UnionType):
        for option in arguments:
            try:
                return _build(value, option, name)
            except TypeError:
                continue
    elif dataclasses.is_dataclass(kind) and isinstance(kind, type):
        if isinstance(value, dict):
            hints = typing.get_type_hints(kind)
            return kind(**{key: _build(item, hints.get(key, Any), f"{name}.{key}") for key, item in value.items()})
    elif kind is tuple and arguments and isinstance(value, tuple):
        kinds = arguments[:1] * len(value) if arguments[-1] is Ellipsis else arguments
        if len(kinds) == len(value):
            return tuple(_build(item, item_kind, name) for item, item_kind in zip(value, kinds, strict=True))
    elif isinstance(value, (int, float) if kind is float else kind):
        return value
    raise TypeError(f"{name} is not {getattr(annotation, '__name__', annotation)}")
