"""report.html without WebGL: the plot, selections, commands, words and projections."""

import json
import re
import shlex
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from browsing import LASSO, Page, browser, images_in
from matplotlib.path import Path as Outline
from scipy.ndimage import find_objects, label
from selenium.webdriver import Keys
from synthetic_job import make_results, make_summary, write_job

from relion_solvar.conditions.shapes import Conditions, Occupancy, Profile, Shares
from relion_solvar.parts.shapes import Coupling, Part
from relion_solvar.report import page as page_module
from relion_solvar.report.pictures import colour
from relion_solvar.results import names
from relion_solvar.subunits.shapes import Counts, Patterns, Subunits

JOB = "External/my job's $HOME %NAME%/"


@pytest.fixture(scope="module")
def driver(chromium, tmp_path_factory):
    with browser(chromium, tmp_path_factory.mktemp("profile"), has_webgl=False) as driver:
        yield driver


@pytest.fixture
def page(driver, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield (page := Page(driver, tmp_path))
    assert page.complaints() == []


@pytest.fixture(scope="module")
def results():
    """The swinging arm, with a fifth of its particles rejected: for each of the three faults in turn."""
    rows = np.arange(2000)
    return make_results(2000, outlier=rows % 5 == 0, fault=np.where((rows % 5 == 0) & (rows > 0), 1 + rows % 3, 0))


def open_job(page, fit, states):
    write_job(page.directory / JOB, fit, states)
    page.open(summary := make_summary(fit, states, job=JOB))
    return summary


def numbers_in(text):
    return [int(number.replace(",", "")) for number in re.findall(r"\d[\d,]*", text)]


def inside_saved(path, fit, columns):
    return Outline(json.loads(path.read_text())["polygon"]).contains_points(fit.latents[:, columns]) & fit.used


def test_a_states_command_gives_the_particles_that_the_page_counts(page, results):
    fit, states = results
    population = np.full(4, 0.2)
    population[fewest := np.bincount(states.labels[~fit.outlier]).argmin()] = 0.4
    summary = open_job(page, fit, replace(states, population=population))
    page.all("#gallery button")[2].click()
    kept = summary.image_names[(states.labels == 2) & ~fit.outlier]
    assert numbers_in(page["state-purpose"].text) == [len(kept), 3] and len(kept) < (states.labels == 2).sum()
    assert images_in(page.follow("state-command")) == list(kept)
    assert f"state {fewest + 1}, which has the highest population" in page["next"].text
    assert "Resolution of what differs" in page.texts("#state-table th")
    assert "What differs:" not in page.all("body")[0].text


def test_two_selections_give_two_results(page, results):
    fit, summary = results[0], open_job(page, *results)
    page.choose("y-axis", "Latent 3 (s.d.)")
    page.lasso()
    first, first_result = inside_saved(page.save(), fit, [0, 2]), page.follow("lasso-command")
    assert 300 < first.sum() < 1700
    assert numbers_in(page["selected"].text)[:3] == [first.sum(), 1999, (first & fit.outlier).sum()]
    taken = page["name"].get_property("value")

    page.lasso([(-x, y) for x, y in LASSO])
    assert page["name"].get_property("value") != taken
    for name in (taken, "../up", "a b", "-x"):
        page.type("name", name)
        assert not page["save"].is_enabled() and not page["lasso-command"].is_displayed()
    page.type("name", "open_arm")
    page["drop"].click()
    page.choose("x-axis", "UMAP 1")
    page.choose("colouring", "Contrast")
    second = inside_saved(saved := page.save(), fit, [0, 2]) & ~fit.outlier
    second_result = page.follow("lasso-command")
    assert saved.name == "open_arm.json" and second_result.parent.name.endswith("open_arm")
    assert numbers_in(page["selected"].text)[0] == second.sum() and "Latent 1 and Latent 3" in page["selected"].text
    assert images_in(first_result) == list(summary.image_names[first])
    assert images_in(second_result) == list(summary.image_names[second])

    page.lasso([(-240, -220), (-230, -220), (-235, -210)])
    assert numbers_in(page["selected"].text)[0] == 0 and not page["save"].is_enabled()


def test_a_lasso_on_a_thinned_plot_takes_all_particles(page, results, monkeypatch):
    monkeypatch.setattr(page_module, "MOST_POINTS", 700)
    summary = open_job(page, *results)
    page.lasso()
    inside = inside_saved(page.save(), results[0], [0, 1])
    assert images_in(page.follow("lasso-command")) == list(summary.image_names[inside])
    on_show = [lines.splitlines()[0] for lines in page.run("return particleNames")]
    marked = [on_show[row] for row in page.run("return [...selection.rows]")]
    assert len(on_show) == 700 and set(marked) == set(on_show) & set(summary.image_names[inside])
    assert page["selected"].text.startswith(f"Selected: about {round(len(marked) * 1999 / 700):,} of 1,999")


def test_no_colour_paints_over_the_others(page):
    """The rows are sorted by state and by defocus, and the latents depend on neither."""
    fit, states = make_results(rank=2)
    rows = np.arange(60_000) % 599 + 1
    per_row = {name: value[rows] for name, value in vars(fit).items() if np.shape(value)[:1] == (600,)}
    latents = np.random.default_rng(0).normal(size=(60_000, 2)).astype("f4")
    fit = replace(fit, **per_row | {"latents": latents, "outlier": np.zeros(60_000, bool)})
    states = replace(states, labels=np.arange(60_000) // 15_000, umap=latents)
    page.open(make_summary(fit, states, defocus=np.linspace(1e4, 3e4, 60_000)))
    page["layer-density"].click()
    for colouring, count in (("State", 4), ("Defocus (µm)", 8)):
        page.choose("colouring", colouring)
        pixels = page.picture("#dots").reshape(-1, 4)
        covered, colours = pixels[pixels[:, 3] > 250, :3], legend_colours(page)
        assert len(covered) > 2000 and len(colours) == count
        assert np.abs(covered.mean(axis=0) - colours.mean(axis=0)).max() < 5


def legend_colours(page):
    styles = page.run("return [...document.querySelectorAll('#legend i')].map((each) => each.style.background)")
    return np.array([[int(each) for each in re.findall(r"\d+", style)] for style in styles])


def test_after_back_the_controls_match_the_plot(page, results):
    fit, states = results
    open_job(page, fit, replace(states, umap=20 + fit.latents[:, :2]))
    page.choose("x-axis", "UMAP 1")
    page.choose("y-axis", "UMAP 2")
    page["layer-dots"].click()
    page.driver.get("about:blank")
    page.driver.back()
    page.settle()
    drawn = page.run("const { xAxis, yAxis } = axisChart.getOption(); return [xAxis[0].name, yAxis[0].name]")
    assert page.texts("#x-axis :checked, #y-axis :checked") == drawn and page["layer-dots"].is_selected()
    page.lasso()
    page.save()
    assert numbers_in(page["selected"].text)[0] == len(images_in(page.follow("lasso-command"))) > 300


def test_the_legend_can_be_read_and_hides_a_state(page):
    page.open(make_summary(*make_results(states=24, contrast=np.random.default_rng(0).normal(1, 2e-4, 600))))
    colours = legend_colours(page)
    assert page.texts("#legend button")[-2:] == ["State 24", "Rejected"]
    assert min(np.linalg.norm(first - second) for first, second in combinations(colours, 2)) > 30
    page["layer-density"].click()

    def pixels_of_state_2():
        dots = page.picture("#dots")
        return np.sum((np.abs(dots[..., :3] - colours[1]).max(axis=2) < 4) & (dots[..., 3] > 100))

    before = pixels_of_state_2()
    page.all("#legend button")[1].click()
    assert pixels_of_state_2() == 0 and before > 50
    page.all("#legend button")[1].click()
    assert pixels_of_state_2() == before

    page.choose("colouring", "Contrast")
    ranges = [[float(end) for end in text.split(" to ")] for text in page.texts("#legend button")]
    assert len(ranges) == 8 and all(0.999 < low < high < 1.001 for low, high in ranges)


def test_a_narrow_window_hides_nothing(page):
    fit, states = make_results(rank=12, states=45)
    parts = (Part("comes_and_goes", fit.mean > 0.9, 0.05, 0.5, 0.01),) * 12
    couplings = tuple(Coupling(*pair, 0.5, 0.1) for pair in combinations(range(12), 2))
    page.open(make_summary(fit, replace(states, parts=parts, couplings=couplings), name="x" * 200, job="Long/" * 40))
    assert [len(page.all(f"#{each}")) for each in ("gallery button", "state-table tr", "part-list p")] == [45, 46, 12]
    beyond = """return [...document.querySelectorAll("html, main, main > *, main > * > *")].filter((each) =>
        each.scrollWidth > each.clientWidth + 1 || (getComputedStyle(each).overflowY !== "visible"
        && each.scrollHeight > each.clientHeight + 1) || (each.tagName === "TABLE" && each.offsetWidth
        > each.parentElement.offsetWidth)).map((each) => each.id || each.tagName)"""
    try:
        for width in (700, 1024):
            page.driver.set_window_size(width, 800)
            page.wait(lambda width=width: page.run("return innerWidth") == width)
            page.settle()
            assert page.run(beyond) == []
    finally:
        page.driver.set_window_size(1200, 1000)


def test_the_plot_zooms_pans_and_resets(page, results):
    page.open(make_summary(*results))
    whole, picture = np.array(page.run("return limits")), page.picture("#dots")
    page.pointer("scatter", (0, 0)).perform()
    top = page.run("return scrollY")
    page.wheel("scatter", 40)
    page.wait(lambda: page.run("return scrollY") == top + 40)
    assert page.run("return limits") == whole.tolist()
    page.wheel("scatter", -100, with_ctrl=True)
    page.wait(lambda: np.ptp(page.run("return limits")[0]) < 0.8 * np.ptp(whole[0]))
    page["zoom-in"].click()
    page["tool-pan"].click()
    before = page.offset_of((0, 0))
    page.drag("scatter", [(0, 0), (30, 10), (80, -40)])
    assert np.subtract(page.offset_of((0, 0)), before) == pytest.approx([80, -40], abs=1)
    assert (page.picture("#dots") != picture).any()
    page["zoom-reset"].click()
    assert (page.picture("#dots") == picture).all()


def test_the_plot_shows_the_map_under_the_pointer(page, results):
    fit, states = results
    page.open(make_summary(fit, states))
    assert page["flat-note"].is_displayed() and not page["threshold"].is_displayed()
    first = page.picture("#molecule")
    page.drag("scatter", [page.offset_of(states.centres[3, :2])])
    assert page["showing"].text.startswith("State 4") and "--state 4" in page["state-command"].text
    assert (page.picture("#molecule") != first).any()
    assert page.run("return charts[0].getOption().series.map((each) => each.lineStyle.width > 3)").index(True) == 3

    path = states.continua[0].path
    point = path[np.abs(path[:, 0] - 0.75).argmin()]
    page.drag("scatter", [(0, 150), page.offset_of(point[:2])])
    assert abs(point[2]) > 0.7 and page.run("return current.latent") == pytest.approx(point.tolist(), abs=0.35)
    assert "No particle" not in page["showing"].text
    page.drag("scatter", [(0, 150), (270, -230)])
    assert "No particle lies here" in page["showing"].text

    on_path, off_path = page.run(
        "const at = densityOn(chosenAxes()); return [at(...arguments[0]), at(0, 0)]", [*point[:2].tolist()]
    )
    assert on_path > 0.2 > 10 * off_path
    for layer, canvas in (("density", "#dots"), ("path", "#marks"), ("states", "#marks")):
        before = page.picture(canvas)[..., 3].sum()
        page[f"layer-{layer}"].click()
        assert page.picture(canvas)[..., 3].sum() < before

    page.choose("motion", "Component 2")
    page["position"].send_keys(Keys.HOME)
    page.settle()
    assert page["showing"].text == "Component 2\n-2.00 s.d." and page.run("return current.latent") == [0, -2, 0]
    page.wait(lambda: page["gallery"].get_attribute("aria-busy") == "false")
    assert len({page.picture(f"#gallery :nth-child({k}) > canvas").tobytes() for k in (1, 2, 3, 4)}) == 4

    rows = [row.text.split()[:2] for row in page.all("#reason-table tr")[1:]]
    assert rows == [["empty", "133"], ["no_detail", "133"], ["extra_density", "133"], ["unreadable", "1"]]
    page.choose("colouring", "Reason for rejection")
    assert page.texts("#legend button") == ["kept", "empty", "no_detail", "extra_density"]


def test_subunit_counts_and_patterns_have_their_place(page):
    fit, states = make_results(symmetry="C3")
    shares, errors, rows = np.array([0.4, 0.2, 0.15, 0.25]), np.full(4, 0.01), np.zeros((600, 3), int)
    counts = Counts(shares, errors, np.array([0.2, 0.43, 0.3, 0.07]), np.zeros((600, 4)), ())
    patterns = Patterns(np.tri(4, 3, -1, int), rows[:, 0], np.zeros((600, 4)))
    own = states.finding, True, np.zeros((2, 1)), np.array([0.6, 0.4]), errors[:2]
    subunits = Subunits("C3", *own, rows, rows + 1.0, None, ~fit.outlier, counts, patterns)
    page.open(make_summary(fit, replace(states, subunits=subunits)))
    assert page.texts("#subunits tr:last-child td") == ["3", "25.0% ± 1.0%", "7.0%"]
    assert page.texts("#legend button")[1] == "State 2 (2-1-1)"
    assert bar_heights(page, "#subunits") == pytest.approx(shares / shares.max(), abs=0.02)


def test_conditions_and_the_profile_have_their_place(page):
    fit, states = make_results()
    labels, population = ("<b>apo", "ATP" * 40), np.array([[0.1, 0.2, 0.3, 0.4], [0.4, 0.2, 0.3, 0.1]])
    shares = Shares(population, np.full((2, 4), 0.01), np.array([0, 1, 1, 0.0]))
    piece = Occupancy(0, Shares(np.array([[0.8, 0.2], [0.3, 0.7]]), np.full((2, 2), 0.02), np.zeros(2)))
    conditions = Conditions(labels, np.full(2, 300), np.full(2, 20), "differ", 0.0, shares, (piece,), shares)
    energy = np.tile(2 * np.sin(np.linspace(0, np.pi, 21)) ** 2, (3, 1))
    profile = Profile(0, 3, np.linspace(0, 30, 21), "angstrom", energy, np.full((3, 21), 0.1))
    page.open(make_summary(fit, replace(states, conditions=conditions, profile=profile)))
    assert page.texts("#conditions th")[:3] == ["State", *labels] and not page.all("#findings b")
    assert page.texts("#conditions .differs td:first-child") == ["1", "4", "0", "3", "1"]
    assert page.texts("#conditions table:last-of-type td") == ["1", "20.0% ± 2.0%", "70.0% ± 2.0%"]
    assert bar_heights(page, "#conditions") == pytest.approx(population[0] / 0.4, abs=0.02)
    assert "barrier of 2.0" in page["profile"].text and page.texts("#profile .legend span")[1:] == list(labels)
    curve = np.argwhere(np.abs(page.picture("#profile canvas") - [238, 102, 119, 255]).max(axis=2) < 30)
    assert curve[curve[:, 0] == curve[:, 0].min(), 1].mean() == pytest.approx(np.median(curve[:, 1]), abs=10)
    assert page.run("return document.documentElement.scrollWidth <= innerWidth")


def bar_heights(page, section):
    """Of the bars in the first colour, over the tallest."""
    is_bar = (page.picture(f"{section} canvas") == [*bytes.fromhex(colour(0)[1:]), 255]).all(axis=2)
    heights = np.array([down.stop - down.start for down, _ in find_objects(label(is_bar)[0])])
    lefts = [across.start for _, across in find_objects(label(is_bar)[0])]
    return heights[np.argsort(lefts)] / heights.max()


def test_names_stay_text(page):
    name = "=1+1 </script><b> <!--<script> ${data} $script <img src=x>"
    fit, states = make_results()
    page.open(replace(make_summary(fit, states, name=name, job=name), image_names=np.full(600, f"1@{name}")))
    page.choose("colouring", "Optics group")
    page.pointer("scatter", page.offset_of(fit.latents[15, :2])).perform()
    assert page["pointed"].text.splitlines()[:2] == [f"1@{name}", name]
    assert page["legend"].text == page["job"].text == name
    assert f"Warning: {name} was odd." in page["verdict"].text
    assert shlex.split(page["state-command"].text)[3] == f"{name}/run_data.star"
    assert not page.all("img, b:not(#gallery b)")


def test_a_rigid_jobs_page_names_only_files_that_exist(page):
    page.open(make_summary(*make_results(rank=0, contrast=np.ones(600))))
    text = page.all("body")[0].text
    assert set(re.findall(r"\w+\.(?:mrc|star|pdf|cxc)", text)) == {names.DATA, names.LATENTS_STAR}
    assert page.texts("#contents a") == ["Particles", "Resolution", "Rejected", "Next"] and "Play" not in text
    page.choose("colouring", "Contrast")
    assert page.texts("#legend button") == ["1"]
    page.lasso()
    assert page["save"].is_enabled()


def test_one_component_has_its_density_as_a_curve(page):
    page.open(make_summary(*make_results(rank=1, states=2)))
    before = page.picture("#dots")[..., 3].sum()
    page["layer-density"].click()
    assert page.picture("#dots")[..., 3].sum() < before
    page.drag("scatter", [page.offset_of((0.2, 5))])
    assert page.run("return current.latent") == pytest.approx([0.2], abs=0.02)
