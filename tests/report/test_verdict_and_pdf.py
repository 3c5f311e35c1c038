import re
from dataclasses import replace
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from synthetic_job import image_names, make_results, make_summary

from relion_solvar.latents.shapes import Continuum, Finding, Reading
from relion_solvar.options.main_job import Options
from relion_solvar.report.methods import methods_paragraph
from relion_solvar.report.pdf import model as pdf_model
from relion_solvar.report.pdf import particles as pdf_particles
from relion_solvar.report.pdf import text as pdf_text
from relion_solvar.report.pdf.main import write_pdf
from relion_solvar.report.summary import narrowing, next_steps, verdict
from relion_solvar.results.records import UNRESOLVED_ANGSTROM
from relion_solvar.results.tables import latent_table

UNCHANGED = {"angle_change_degrees": np.zeros(600), "shift_change_angstrom": np.zeros(600), "contrast": np.ones(600)}
CASES = {
    "rank 0": ({"rank": 0, "dropped": (), "history": (), **UNCHANGED}, 6),
    "nothing kept": ({"rank": 0}, 7),
    "unsupported": ({"rank": 1, "supported": np.zeros(1, bool), "noise_eigenvalues": np.zeros(1)}, 9),
    "fixed poses": ({"rank": 2, **UNCHANGED}, 9),
    "many": ({"rank": 24, "states": 45}, 12),
}


def warnings_of(summary):
    return [line for line in verdict(summary) if line.startswith("Warning:")]


def test_the_verdict_answers_first():
    fit, states = make_results(count=2000)
    summary = make_summary(fit, states)
    assert verdict(summary)[0].startswith("There is real variability: 3 components")
    assert "not separate classes" in " ".join(verdict(summary)) and not warnings_of(summary)
    assert verdict(make_summary(*make_results(rank=0)))[0].startswith("No variability was found")


LINE = np.zeros((2, 3))
EITHER = {"readings": (Reading(1, 1), Reading(2, 0))}


@pytest.mark.parametrize(
    ("kind", "classes", "continua", "more", "words"),
    [
        ("classes", [0, 1, 2, 3], [], {}, "4 distinct classes"),
        ("classes", [0, 0, 0, 1], [], {"on_request": True}, r"on request.*50.0% ± 1.0% \(states 1 to 3\) and 50"),
        ("continuum", [0] * 4, [Continuum(0, 3, 1, True, LINE)], {}, "one degree of freedom, .* round a closed loop"),
        ("continuum", [0] * 4, [Continuum(0, 3, 2, False, None)], {}, "about 2 degrees of freedom"),
        ("mixed", [0, 1, 1, 1], [Continuum(1, 3, 1, False, LINE)], {}, "2 classes.*States 2 to 4 divide a continuum"),
        ("undecided", [0] * 4, [], EITHER | {"particles_needed": 30000}, "also 2 rigid classes. Either.*About 30,000"),
        ("undecided", [0] * 4, [], EITHER, "unlikely to decide"),
        ("undecided", [0, 0, 1, 1], [], {}, "no model of either kind.*at least 2 classes"),
    ],
)
def test_the_verdict_and_the_methods_say_what_kind_the_states_are(kind, classes, continua, more, words):
    fit, states = make_results()
    count = classes[-1] + 1
    shown = Reading(count, max((each.freedom for each in continua), default=0))
    finding = Finding(kind, shown, np.full(count, 1 / count), np.full(count, 0.01), **more)
    summary = make_summary(fit, replace(states, classes=np.array(classes), continua=tuple(continua), finding=finding))
    for text in (" ".join(verdict(summary)), methods_paragraph(summary, Options(o="job", in_parts="a.star"))):
        assert re.search(words, text)
        assert ("distinct" in text, "not separate classes" in text) == (kind == "classes", kind == "continuum")


def test_no_variability_names_what_narrowed_the_search():
    fit, states = make_results(rank=0)
    options = Options(o="job", in_parts="a.star", highpass=20, focus_mask="focus.mrc")
    summary = replace(make_summary(fit, states), narrowed=tuple(narrowing(options, fit)))
    for text in (verdict(summary)[0], methods_paragraph(summary, options)):
        assert re.findall(r"--\w+", text) == ["--highpass", "--box", "--focus_mask"]


def test_a_resolution_that_is_only_the_limit_of_the_pixel_size_is_called_that():
    fit, states = make_results()
    for angstrom, is_last in ((128 / 15, True), (128 / 14, False)):
        text = " ".join(verdict(make_summary(fit, replace(states, consensus_resolution_angstrom=angstrom))))
        assert ("only the limit that the pixel size sets" in text) == is_last


def test_the_verdict_gives_what_differs_beside_the_whole_map():
    fit, states = make_results()
    text = " ".join(verdict(make_summary(fit, states)))
    assert re.search(r"resolved to a median of 13.3 A \(12.0 A to 16.0 A\).*whole maps reach 9.0 A to 11.0 A", text)
    nothing = replace(states, moving_resolution_angstrom=np.full(4, UNRESOLVED_ANGSTROM))
    assert "is not resolved" in " ".join(verdict(make_summary(fit, nothing)))


def test_unsupported_components_are_called_noise():
    some = make_summary(*make_results(supported=np.array([True, False, False])))
    assert "1 component appears" in verdict(some)[0] and "components 2 and 3" in warnings_of(some)[0]
    none = make_summary(*make_results(supported=np.zeros(3, bool)))
    assert verdict(none)[0].startswith("No variability was found") and "divide noise" in " ".join(verdict(none))
    assert [step.purpose for step in next_steps(none)] == ["Leave out the outliers"]
    assert not next_steps(replace(none, fit=replace(none.fit, outlier=np.zeros_like(none.fit.outlier))))


def test_a_latent_that_follows_defocus_is_named():
    fit, states = make_results()
    (warning,) = warnings_of(make_summary(fit, states, defocus=2e4 + 3e3 * fit.latents[:, 2]))
    assert warning.startswith("Warning: defocus explains") and re.search(r"latents? .*3, which", warning)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", CASES)
def test_the_pdf_is_written_quietly_for_any_result(tmp_path, caplog, case):
    settings, pages = CASES[case]
    odd_name = "$\\frac{ \udce9 \u96fb"
    write_pdf(tmp_path / "logfile.pdf", make_summary(*make_results(**settings), name=odd_name, job=odd_name))
    assert len(re.findall(rb"/Type /Page\b", (tmp_path / "logfile.pdf").read_bytes())) == pages
    assert not caplog.records


@pytest.mark.parametrize(("count", "is_whole"), [(4, True), (40, False)])
def test_the_verdict_keeps_to_one_page_and_says_if_it_was_cut(count, is_whole):
    summary = replace(make_summary(*make_results(), job="Long/" * 40), warnings=("Words of warning. " * 25,) * count)
    (figure,) = pdf_text.verdict_pages(summary)
    corners = np.vstack([text.get_window_extent().corners() for text in figure.texts])
    assert figure.bbox.count_contains(corners) == len(corners)
    assert figure.texts[-1].get_text().endswith("drop" if is_whole else "report.html holds the rest.")


def test_each_row_has_the_reason_for_its_rejection():
    fit, states = make_results(fault=np.pad([0, 1, 2, 3, 1, 1, 1, 1, 1, 1], (0, 590)))
    table = SimpleNamespace(column=lambda label: image_names(600))
    found = latent_table(fit, states, table)["solvarOutlierReason"].tolist()
    assert found == [4, 1, 2, 3, *[1] * 6, *[0] * 590]
    assert set(latent_table(replace(fit, fault=None), states, table)["solvarOutlierReason"][1:10]) == {5}


def test_a_failure_leaves_no_pdf(tmp_path, monkeypatch):
    def full_disk(summary):
        raise OSError("No space left on device")

    monkeypatch.setattr(pdf_model, "evidence_pages", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_pdf(tmp_path / "logfile.pdf", make_summary(*make_results(rank=0)))
    assert not list(tmp_path.iterdir())


def test_poses_that_the_search_moved_far_leave_the_others_readable():
    relocated = np.arange(600) % 10 == 5
    changes = np.where(relocated, 170, np.linspace(0, 4, 600))
    (page,) = pdf_particles.pose_pages(make_summary(*make_results(relocated=relocated, angle_change_degrees=changes)))
    assert 4 < page.axes[0].get_xlim()[1] < 10


def test_states_that_coincide_on_a_plot_keep_their_numbers_apart():
    fit, states = make_results()
    summary = make_summary(fit, replace(states, centres=np.zeros_like(states.centres)))
    (figure,) = pdf_particles.latent_pages(summary)
    figure.draw_without_rendering()
    boxes = [number.get_window_extent() for number in figure.axes[0].texts]
    assert len(boxes) == len(states.centres)
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


@pytest.mark.filterwarnings("error")
def test_a_state_that_no_row_has_is_not_numbered_in_the_umap():
    fit, states = make_results()
    states = replace(states, labels=np.where(states.labels == 1, 0, states.labels))
    (figure,) = pdf_particles.latent_pages(make_summary(fit, states))
    (umap,) = (axes for axes in figure.axes if axes.get_xlabel() == "UMAP 1")
    assert [text.get_text() for text in umap.texts] == ["1", *map(str, range(3, len(states.centres) + 1))]
