"""Dataclasses in .npz files."""

import dataclasses
import typing

import numpy as np
import pytest

from relion_solvar.errors import SolvarError
from relion_solvar.results import stored
from relion_solvar.results.records import Fit, States


@dataclasses.dataclass(frozen=True)
class Half:
    volume: np.ndarray
    note: str | None = None


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    step: int
    loss: float
    done: bool
    halves: tuple[Half, ...]
    best: "Half | None"
    band: tuple[int, float]


HALVES = (Half(np.arange(6, dtype=np.complex64).reshape(2, 3).T, "caf\u00e9"), Half(np.empty((0, 3), bool)))
RECORD = Checkpoint(2**70, float("inf"), True, HALVES, HALVES[0], (3, 0.1))


@pytest.fixture
def path(tmp_path):
    stored.save(tmp_path / "record.npz", RECORD)
    return tmp_path / "record.npz"


def test_round_trip_gives_the_same_record_and_bytes(path):
    found = stored.load(path, Checkpoint)
    assert repr(found) == repr(RECORD)
    stored.save(path.with_name("again.npz"), found)
    assert path.with_name("again.npz").read_bytes() == path.read_bytes()
    with np.load(path, allow_pickle=False) as arrays:
        np.testing.assert_array_equal(arrays["record.halves.0.volume"], HALVES[0].volume)


@pytest.mark.parametrize("cls", [Fit, States])
def test_results_with_numpy_scalars(path, cls):
    samples = {np.ndarray: np.eye(2), int: np.int64(3), float: np.float32(1.5), bool: np.True_, str: "C1"}
    record = cls(
        **{
            name: samples.get(kind, () if typing.get_origin(kind) is tuple else None)
            for name, kind in typing.get_type_hints(cls).items()
        }
    )
    stored.save(path, record)
    np.testing.assert_equal(dataclasses.asdict(stored.load(path, cls)), dataclasses.asdict(record))


def test_objects_are_not_pickled(path):
    before = path.read_bytes()
    with pytest.raises(ValueError, match="pickle"):
        stored.save(path, Half(np.array([{}])))
    assert path.read_bytes() == before


def test_newer_format_missing_file_and_other_record(path, monkeypatch):
    with pytest.raises(SolvarError, match="holds Checkpoint, not Half"):
        stored.load(path, Half)
    with pytest.raises(SolvarError, match="No such file"):
        stored.load(path.with_name("absent.npz"), Half)
    with monkeypatch.context() as future:
        future.setattr(stored, "FORMAT_VERSION", stored.FORMAT_VERSION + 1)
        stored.save(path, RECORD)
    with pytest.raises(SolvarError, match="Upgrade relion_solvar"):
        stored.load(path, Checkpoint)


def test_older_format_is_migrated(path, monkeypatch):
    monkeypatch.setitem(stored.MIGRATIONS, stored.FORMAT_VERSION, lambda name, fields: fields | {"step": len(name)})
    monkeypatch.setattr(stored, "FORMAT_VERSION", stored.FORMAT_VERSION + 1)
    assert stored.load(path, Checkpoint).step == len("Checkpoint")


@pytest.mark.parametrize("record", [RECORD, dataclasses.replace(RECORD, best=Half(np.ones(2000, np.float32)))])
def test_damage_is_never_read_as_data(path, record):
    stored.save(path, record)
    sound = path.read_bytes()
    for offset in range(0, len(sound), len(sound) // 400):
        path.write_bytes(sound[:offset])
        with pytest.raises(SolvarError, match="damaged"):
            stored.load(path, Checkpoint)
        path.write_bytes(sound[:offset] + bytes([sound[offset] ^ 0x41]) + sound[offset + 1 :])
        try:
            found = stored.load(path, Checkpoint)
        except SolvarError:
            continue
        np.testing.assert_equal(dataclasses.asdict(found), dataclasses.asdict(record))
