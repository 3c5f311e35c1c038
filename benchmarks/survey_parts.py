"""Score the parts of a survey's scene against its pieces."""

from typing import Any

import numpy as np

from relion_solvar.parts.shapes import Coupling, Part
from relion_solvar.simulate.scoring import Truth

HEADINGS = [
    "Scenes",
    "Right number and kinds",
    "Independent pairs called coupled",
    "Occupancies within two errors",
    "Travels within 25%",
]


def scores(scene: dict[str, Any], truth: Truth, parts: tuple[Part, ...], couplings: tuple[Coupling, ...]) -> dict:
    """For each of the HEADINGS but the first, whether each case in this scene meets it."""
    pieces, box = scene["pieces"], len(truth.states[0])
    forms = np.unravel_index(truth.state[~truth.outlier], [each["forms"] for each in pieces])
    is_right = sorted(each.kind for each in parts) == sorted(each["kind"] for each in pieces)
    occupancies, travels = [], []
    for piece, form in zip(pieces, forms, strict=True) if is_right else ():
        place = np.array(piece["centre"])[::-1] * box + box // 2
        alike = (each for each in parts if each.kind == piece["kind"])
        part = min(alike, key=lambda each: np.linalg.norm(np.argwhere(each.region).mean(axis=0) - place))
        if part.occupancy is None:
            travels.append(abs((part.travel_angstrom or 0) / piece["travel"] - 1) < 0.25)
        else:
            occupancies.append(bool(abs(part.occupancy - np.mean(form == 0)) < 2 * part.occupancy_error))
    coupled = [each.is_shown for each in couplings if scene["kind"] != "swings_if_bound"]
    return dict(zip(HEADINGS[1:], ([is_right], coupled, occupancies, travels), strict=True))


def rates(scenes: list[dict]) -> list[object]:
    """A row under the HEADINGS, from each scene's `scores`."""
    cases = ([case for each in scenes for case in each[heading]] for heading in HEADINGS[1:])
    return [len(scenes), *(f"{sum(each)} of {len(each)}" for each in cases)]
