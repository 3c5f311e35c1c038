"""Numbers as the reports write them."""

from collections.abc import Sequence

import numpy as np

from relion_solvar.results.records import UNRESOLVED_ANGSTROM


def resolution(angstrom: float, unresolved: str = "no measurable resolution") -> str:
    """The default suits a sentence, and a table gives a shorter word."""
    return f"{angstrom:.1f} A" if 0 < angstrom < np.inf and angstrom != UNRESOLVED_ANGSTROM else unresolved


def population(share: float, error: float) -> str:
    """With a second decimal where the error needs it."""
    decimals = 2 if 0 < error < 0.0005 else 1
    return f"{share:.{decimals}%} ± {error:.{decimals}%}"


def joined(items: Sequence[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def span(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"
