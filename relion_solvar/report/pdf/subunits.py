"""The PDF's page on the subunits: how many are in the rarer state, and in which patterns."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from relion_solvar.report.pdf.layout import BLUE, GREY, new_page, panels
from relion_solvar.report.subunit_text import cooperativity
from relion_solvar.report.summary import Summary


def subunit_pages(summary: Summary) -> Iterator[Figure]:
    states, subunits = summary.states, summary.states.subunits
    if not (subunits and (counts := subunits.counts)):
        return
    figure = new_page("Do the subunits cooperate?", f"{cooperativity(counts)} Bars show one standard error.")
    axes, numbers = panels(figure, 1, 1 + bool(subunits.patterns)), np.arange(len(counts.population))
    errors = 100 * counts.population_error
    axes[0].bar(numbers - 0.2, 100 * counts.population, 0.4, yerr=errors, color=BLUE, label="Found")
    axes[0].bar(numbers + 0.2, 100 * counts.independent, 0.4, color=GREY, label="If independent")
    axes[0].set(xlabel="Subunits out of the commonest state", ylabel="Particles (%)")
    axes[0].locator_params("x", integer=True)
    axes[0].legend()
    if subunits.patterns:
        labels = [f"{number}: {name[:15]}" for number, name in enumerate(subunits.patterns.names, 1)]
        axes[1].barh(labels, 100 * states.population, xerr=100 * states.population_error, color=BLUE)
        axes[1].set(title="States, as patterns of the subunits' states", xlabel="Particles (%)")
        axes[1].invert_yaxis()
    yield figure
