"""MIGRATIONS[v](type name, fields) turns a record's fields of format v into those of v + 1. Nested ones are dicts."""

from typing import Any

Fields = dict[str, Any]


def _from_version_1(kind: str, fields: Fields) -> Fields:
    """Version 1 kept several quantities in the columns of one array."""
    if kind in ("Fit", "Checkpoint"):
        passes = ((int(band), int(rank), *rest) for band, rank, *rest in fields["history"].tolist())
        fields["history"] = _rows(passes, "band rank log_likelihood_gain angle_error_degrees shift_error")
        fields["dropped"] = _rows(fields.pop("rejected").tolist(), "eigenvalue agreement evidence")
    if kind == "Checkpoint" and fields["plan"]:  # its remaining steps would judge no particle
        plan = list(fields["plan"])
        pruning = next((index for index, step in enumerate(plan) if step["kind"] == "prune"), 0)
        plan.insert(pruning, {"kind": "screen", "band": plan[pruning]["band"]})
        fields["plan"] = tuple(plan)
    for half in fields["halves"] if kind == "Checkpoint" else ():
        views = half.pop("views")
        half.update(coefficients=views[:, :-5], shift=views[:, -5:-3], turn=views[:, -3:])
    return fields


def _rows(rows: Any, names: str) -> tuple[Fields, ...]:
    return tuple(dict(zip(names.split(), row, strict=True)) for row in rows)


MIGRATIONS = {1: _from_version_1}
