"""MIGRATIONS[v](type name, fields) turns a record's fields of format v into those of v + 1. Nested ones are dicts."""

import sys
from typing import Any

Fields = dict[str, Any]


def _from_version_1(kind: str, fields: Fields) -> Fields:
    """Version 1 kept several quantities in the columns of one array."""
    if kind in ("Fit", "Checkpoint"):
        passes = ((int(band), int(rank), *rest) for band, rank, *rest in fields["history"].tolist())
        fields["history"] = _rows(passes, "band rank log_likelihood_gain angle_error_degrees shift_error")
        fields["dropped"] = _rows(fields.pop("rejected").tolist(), "eigenvalue agreement evidence")
    for half in fields["halves"] if kind == "Checkpoint" else ():
        views = half.pop("views")
        half.update(coefficients=views[:, :-5], shift=views[:, -5:-3], turn=views[:, -3:])
    return fields


def _from_version_2(kind: str, fields: Fields) -> Fields:
    """Version 2 stored a list of steps, and some records by the order of their fields."""
    if kind == "DomainCheckpoint":
        fields["prior"] = dict(zip(("centres", "shares", "factor"), fields["prior"], strict=True))
    if kind != "Checkpoint":
        return fields
    # Its model has seen every particle, so none is left to test components on. The fit starts again from its mean, its
    # priors and its noise.
    steps, is_adam = {step["kind"] for step in fields.pop("plan")}, bool(fields["moments"])
    del fields["stride"]
    fields.update(stage="recipe" if is_adam or steps & {"epoch", "settle"} else "mean", sample=(), polishing_band=0)
    fields.update(ranks=(0,) * len(fields["ranks"]), searching=False, most_rank=sys.maxsize, support=None)
    fields.update(dropped=(), moments=(), history=() if fields["stage"] == "recipe" else fields["history"])
    for half in fields["halves"]:
        shift, turn, ones = half.pop("shift"), half.pop("turn"), 1 + 0 * half["coefficients"][:, 0]
        half.pop("standing", None)
        half.update(row=None, copy=None, volumes=half["volumes"][:1], estimate=half["estimate"][:1])
        half.update(uncertainty=half["uncertainty"][:1, :1], coefficients=half["coefficients"][:, :1])
        half["poses"] = half["anchor"] = {"shift": shift, "turn": turn}
        half["prior"] = _rows([half["prior"]], "group_scale contrast shift turn")[0]
        half["quality"] = dict.fromkeys(["weight", "junk_odds", "fault", "contrast", "noise"], ones)
    return fields


def _rows(rows: Any, names: str) -> tuple[Fields, ...]:
    return tuple(dict(zip(names.split(), row, strict=True)) for row in rows)


MIGRATIONS = {1: _from_version_1, 2: _from_version_2}
