"""What the verdict, the tables, the PDF and the ChimeraX script say of the parts."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
from synthetic_job import make_results, make_summary

from relion_solvar.parts.shapes import Coupling, Part
from relion_solvar.report.part_text import chimerax_script
from relion_solvar.report.pdf.parts import part_pages
from relion_solvar.report.summary import verdict
from relion_solvar.results import stored
from relion_solvar.results.records import States
from relion_solvar.results.tables import model_tables

REGION = np.pad(np.ones((4, 4, 4), bool), 10)
PIECE, ARM = Part("comes_and_goes", REGION, 0.14, 0.29, 0.01), Part("moves", REGION, 0.2, travel_angstrom=18.2)
WEAK, BELT = Part("unknown", REGION, 0.05, is_weak=True), Part("diffuse", REGION, 0.4)


def test_the_verdict_leads_with_the_parts(tmp_path):
    fit, states = make_results()
    states = replace(states, parts=(PIECE, ARM), couplings=(Coupling(0, 1, 0.8, 0.05, moves_only_if=True),))
    stored.save(tmp_path / "states.npz", states)
    states = stored.load(tmp_path / "states.npz", States)
    first, second, *_ = verdict(make_summary(fit, states))
    assert re.match(r"Two parts vary. Part 1, about 14% .* 29.0% ± 1.0% .* 18 A. Part 2 moves only where part 1", first)
    assert second.startswith("There is real variability")
    tables = model_tables(fit, states)
    assert tables["parts"]["solvarTravel"].tolist() == [-1, 18.2] and tables["couplings"]["solvarPart2"].tolist() == [2]
    opened = re.findall(r"open (\S+)", chimerax_script(fit, states))
    assert opened == ["run_class001.mrc", *tables["parts"]["solvarMask"], *tables["states"]["solvarMap"]]

    doubtful = replace(states, couplings=(Coupling(0, 1, 0.1, 0.05),))
    assert "No coupling between them was shown" in verdict(make_summary(fit, doubtful))[0]


def test_the_verdict_says_whether_a_belt_was_left_out():
    fit, states = make_results(rank=0, dropped=(), diffuse=BELT, diffuse_rank=4)
    lines = verdict(make_summary(fit, replace(states, parts=(BELT,))))
    assert lines[0].startswith("No variability was found")
    assert re.search("micelle.*4 components, and left out", lines[1])
    fit, states = make_results()
    first = verdict(make_summary(fit, replace(states, parts=(WEAK, BELT))))[0]
    assert "floppy domain or detergent, so it was kept" in first and "are among the components" in first


def test_the_most_parts_fit_on_their_page():
    fit, states = make_results()
    couplings = tuple(Coupling(*pair, 0.5, 0.1) for pair in combinations(range(12), 2))
    (figure,) = part_pages(make_summary(fit, replace(states, parts=(*[WEAK] * 12, BELT), couplings=couplings)))
    corners = np.vstack([text.get_window_extent().corners() for text in figure.texts])
    assert figure.bbox.count_contains(corners) == len(corners)
