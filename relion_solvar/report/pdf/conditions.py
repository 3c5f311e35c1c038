"""The PDF's pages on the conditions and on the free energy, and the plots for a paper."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from relion_solvar.conditions.shapes import Conditions, Profile, Shares
from relion_solvar.report.pdf.layout import new_page, panels, printable, verdict_page, write_pages
from relion_solvar.report.pictures import colour
from relion_solvar.report.summary import Summary

COLUMN_INCHES = 3.5  # the width of a journal's column

_POPULATIONS = "Populations are estimated by likelihood. Bars show one standard error, which allows for micrographs."
_ENERGY = (
    "The free energy is minus the logarithm of the particles' density along the motion, with their noise taken out. "
    "Bands show one standard error. The ends are least certain, and freezing may have changed the profile."
)


def condition_pages(summary: Summary) -> Iterator[Figure]:
    """Those of the main job."""
    found, profile = summary.states.conditions, summary.states.profile
    if found and len(summary.sizes) > 1:
        figure, count = new_page("Do the populations differ between the optics groups?", _POPULATIONS), _count(found)
        _plot_all(panels(figure, 1, count), found)
        yield figure
    if profile:
        figure = new_page("What is the free energy along the motion?", _ENERGY)
        _plot_profile(panels(figure, 1, 1)[0], profile, found.names if found else ())
        yield figure


def write_comparison(
    path: Path, verdict: list[str], warnings: Sequence[str], found: Conditions, profile: Profile | None
) -> None:
    """The verdict above all plots."""

    def pages() -> Iterator[Figure]:
        figure, axes = verdict_page("Do the populations differ?", verdict, warnings, _count(found) + bool(profile))
        _plot_all(axes, found, profile)
        yield figure

    write_pages(path, "relion_solvar compare", pages())


def write_figures(path: Path, found: Conditions, profile: Profile | None) -> None:
    """Each plot on a page of its own, as wide as a journal's column, with text that can be edited."""

    def pages() -> Iterator[Figure]:
        figures = [Figure((COLUMN_INCHES, 2.8), layout="constrained") for _ in range(_count(found) + bool(profile))]
        _plot_all([figure.add_subplot() for figure in figures], found, profile)
        yield from figures

    with rc_context({"pdf.fonttype": 42}):
        write_pages(path, "relion_solvar compare", pages())


def _count(found: Conditions) -> int:
    return 1 + bool(found.occupancies) + bool(found.subunit_counts)


def _plot_all(axes: Sequence[Axes], found: Conditions, profile: Profile | None = None) -> None:
    places = iter(axes)
    states = range(1, found.states.population.shape[1] + 1)
    _plot_shares(next(places), found, found.states, states).set(xlabel="State", ylabel="Population (%)")
    if parts := found.occupancies:
        there = ([getattr(each.shares, name)[:, 1] for each in parts] for name in ("population", "error"))
        shares = Shares(np.column_stack(next(there)), np.column_stack(next(there)), np.ones(len(parts)))
        numbers = [each.part + 1 for each in parts]
        _plot_shares(next(places), found, shares, numbers).set(xlabel="Part", ylabel="Occupancy (%)")
    if counts := found.subunit_counts:
        plot = _plot_shares(next(places), found, counts, range(counts.population.shape[1]))
        plot.set(xlabel="Changed subunits", ylabel="Population (%)")
    if profile:
        _plot_profile(next(places), profile, found.names)


def _plot_shares(axes: Axes, found: Conditions, shares: Shares, numbers: Sequence[int]) -> Axes:
    """A group of bars for each kind."""
    count, places = len(found.names), np.arange(len(numbers))
    bars = [
        axes.bar(
            places + 0.8 * ((index + 0.5) / count - 0.5),
            100 * shares.population[index],
            0.8 / count,
            yerr=100 * shares.error[index],
            color=colour(index),
            error_kw={"linewidth": 0.8},
        )
        for index in range(count)
    ]
    step = len(numbers) // 13 + 1
    axes.set_xticks(places[::step], list(map(str, numbers))[::step])
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])
    names = [f"{printable(name[-24:])} (n = {size:,})" for name, size in zip(found.names, found.particles, strict=True)]
    axes.legend(bars, names, loc="upper left", ncols=1 + count // 5, fontsize=8 if count < 5 else 5, handlelength=1)
    return axes


def _plot_profile(axes: Axes, profile: Profile, names: Sequence[str]) -> None:
    is_length, lines = profile.unit == "angstrom", []
    places = profile.coordinate * (1 if is_length else 100)
    for index, row in enumerate(range(bool(names), len(profile.energy_kt))):
        energy, error = profile.energy_kt[row], profile.error_kt[row]
        axes.fill_between(places, energy - error, energy + error, color=colour(index), alpha=0.2, linewidth=0)
        lines += axes.plot(places, energy, color=colour(index))
    label = "Travel of the moving part (Å)" if is_length else "Share of the motion (%)"
    axes.set(xlabel=f"{label}, state {profile.first + 1} to {profile.last + 1}", ylabel="Free energy (kT)")
    axes.set_ylim(-0.5, np.clip(axes.get_ylim()[1], 2, 8))
    if names:
        axes.legend(lines, [printable(name[-24:]) for name in names], ncols=1 + len(names) // 5)
