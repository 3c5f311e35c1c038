"""The PDF's page on the states: how common each is, and how well it is resolved."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from relion_solvar.report.pdf.layout import count_along_x, new_page, panels, plot_fsc
from relion_solvar.report.pictures import colour
from relion_solvar.report.summary import Summary
from relion_solvar.results.records import UNRESOLVED_ANGSTROM, States


def state_pages(summary: Summary) -> Iterator[Figure]:
    fit, states, count = summary.fit, summary.states, len(summary.sizes)
    width, names = fit.box * fit.pixel_size_angstrom, [str(number + 1) for number in range(count)]
    if count == 1:
        figure = new_page("How good is the map?", "Masked FSC between independent half-maps.")
        plot_fsc(panels(figure, 1, 1)[0], width, states.fsc, [])
        yield figure
        return
    figure = new_page(
        "How common are the states, and how good are their maps?",
        "A state's map borrows from the consensus (dashed), so the FSC of the whole map flatters it. What differs is "
        "each half-map less its own half's consensus, inside moving_mask.mrc. Populations are estimated by likelihood; "
        "where states overlap, they differ from the counts of particles.",
    )
    moving, whole, resolutions, populations = panels(figure, 2, 2)
    plot_fsc(moving, width, states.moving_fsc, names)
    moving.set_title("FSC of what differs")
    plot_fsc(whole, width, states.fsc, [])
    whole.plot(np.arange(1, len(states.consensus_fsc)) / width, states.consensus_fsc[1:], "k--", linewidth=1)
    whole.set_title("FSC of the whole map")
    _resolutions(resolutions, states)
    _populations(populations, states, summary.sizes)
    for axes in (resolutions, populations):
        count_along_x(axes, "State", count)
        axes.set_ylim(0, 1.25 * axes.get_ylim()[1])
        axes.legend(loc="upper right", ncols=2)
    yield figure


def _resolutions(axes: Axes, states: States) -> None:
    numbers, moving = np.arange(len(states.centres)) + 1, states.moving_resolution_angstrom
    shown = np.where(moving == UNRESOLVED_ANGSTROM, np.nan, moving)
    axes.scatter(numbers, shown, c=[colour(state) for state in range(len(numbers))], label="what differs", zorder=3)
    axes.plot(numbers, states.resolution_angstrom, "k_", label="whole map")
    axes.axhline(states.consensus_resolution_angstrom, color="black", linestyle="--", linewidth=1)
    axes.set(title="Resolution at FSC 0.143", ylabel="Resolution (A)")


def _populations(axes: Axes, states: States, sizes: np.ndarray) -> None:
    numbers, percent = np.arange(len(sizes)) + 1, 100 * states.population
    axes.bar(numbers, percent, color=[colour(state) for state in range(len(numbers))], alpha=0.7)
    axes.errorbar(numbers, percent, 200 * states.population_error, fmt="none", color="black", label="2 standard errors")
    axes.plot(numbers, 100 * sizes / sizes.sum(), "kx", markersize=4, label="particles assigned")
    axes.set(title="Population", ylabel="Share of the particles (%)")
