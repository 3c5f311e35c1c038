"""The surfaces of the swinging arm, in the page's 3D view and in the PDF, against where the arm was planted."""

from dataclasses import replace

import numpy as np
import pytest
from browsing import Page, browser
from scipy.ndimage import label, zoom
from selenium.webdriver import Keys
from synthetic_job import BOX, PIXEL, WORKING_BOX, make_results, make_summary

from relion_solvar.parts.shapes import Part
from relion_solvar.report.page import write_page
from relion_solvar.report.pdf.surfaces import surface_pages
from relion_solvar.report.scene import make_scene

WIDTH = BOX * PIXEL
ARM = Part("moves", np.indices((WORKING_BOX,) * 3)[0] >= 0.65 * WORKING_BOX, 0.2, travel_angstrom=40)


@pytest.fixture(scope="module")
def summary():
    fit, states = make_results(2000)
    return make_summary(fit, replace(states, parts=(ARM,)))


@pytest.fixture(scope="module")
def driver(chromium, tmp_path_factory):
    with browser(chromium, tmp_path_factory.mktemp("profile"), has_webgl=True) as driver:
        yield driver


@pytest.fixture
def page(driver, tmp_path):
    yield (page := Page(driver, tmp_path))
    assert page.complaints() == []


def is_blue(picture):
    return picture[..., 2] > 1.5 * picture[..., 0] + 0.05 * picture.max()


def middle(chosen):
    """Rightwards and upwards."""
    return np.argwhere(chosen).mean(axis=0)[::-1] * [1, -1]


def direction_of_swing(summary):
    """1 if the arm goes towards +x from the first state to the last."""
    return np.sign(summary.states.centres[-1, 0] - summary.states.centres[0, 0])


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
def test_the_first_view_is_across_the_motion(summary, order):
    fit = summary.fit
    components = fit.components.transpose(0, *np.add(order, 1))
    view = make_scene(replace(fit, mean=fit.mean.transpose(order), components=components), summary.states).view
    assert np.linalg.det(view) == pytest.approx(1) and abs(view[2, 2 - order.index(2)]) < 0.45


def test_a_subunits_part_is_coloured_in_every_copy(summary):
    z, y, x = np.indices((WORKING_BOX,) * 3) - WORKING_BOX // 2
    part = replace(ARM, region=(x - 4) ** 2 + y**2 + z**2 < 5)
    for subunits, copies in ((None, 1), ("found", 3)):
        scene = make_scene(
            replace(summary.fit, symmetry="C3"), replace(summary.states, parts=(part,), subunits=subunits)
        )
        assert label(scene.parts)[1] == copies


def test_the_pdf_shows_the_arm_where_it_is(summary):
    (figure,) = surface_pages(summary)
    arms = [middle(is_blue(axes.images[0].get_array())) for axes in figure.axes]
    expected = direction_of_swing(summary) * make_scene(summary.fit, summary.states).view[:2, 0]
    assert len(arms) == 4 and (np.diff(arms, axis=0) @ expected > 5).all()


def test_the_path_plays_the_planted_swing_to_scale(page, summary):
    page.open(summary)
    assert page.texts("#motion :checked, #paint :checked") == ["Fitted path, states 1 to 4", "Part"]
    ends = []
    for key in (Keys.HOME, Keys.END):
        page["position"].send_keys(key)
        ends.append(page.picture("#molecule"))
    scene = make_scene(summary.fit, summary.states)
    bar = np.flatnonzero(ends[0][-18, 12:, 0] > 100)[0]  # its length in pixels
    arms = [is_blue(each[:-40]) for each in ends]
    swing, expected = middle(arms[1]) - middle(arms[0]), direction_of_swing(summary) * scene.view[:2, 0]
    assert swing / np.linalg.norm(swing) == pytest.approx(expected, abs=0.1)
    swept = np.ptp(np.argwhere(arms[0] | arms[1])[:, ::-1] * [1, -1] @ expected) * 20 / bar  # which is 20 A long
    fit, path = summary.fit, summary.states.continua[0].path
    maps = fit.mean + np.tensordot(path[[0, -1]], fit.components, 1)
    fine = zoom(maps.max(axis=0)[round(0.7 * WORKING_BOX) :], 4, grid_mode=True, mode="nearest")
    assert swept == pytest.approx(np.ptp(np.nonzero(fine > scene.level)[2]) * WIDTH / WORKING_BOX / 4, rel=0.04)

    page["play"].click()
    page.wait(lambda: 0.1 < float(page["position"].get_property("value")) < 0.9)
    page.all("#gallery button")[0].click()
    assert page["play"].text == "Play"
    alone = page.picture("#molecule")
    page.choose("overlay", "State 4")
    both = page.picture("#molecule")
    added = (both[..., :3] < 250).any(axis=2) & (alone[..., :3] == 255).all(axis=2)
    assert added.sum() > 2000 and (middle(added) - middle(is_blue(alone))) @ swing > 0
    assert "State 4" in page["surface-legend"].text

    page.choose("overlay", "Nothing")
    page.choose("paint", "Variance")
    coloured = page.picture("#molecule")
    is_hot = coloured[..., 0] > 1.5 * coloured[..., 2] + 10
    assert is_hot.sum() > 500 and is_blue(alone)[is_hot].mean() > 0.8
    page.wait(lambda: page["gallery"].get_attribute("aria-busy") == "false")
    assert len({page.picture(f"#gallery :nth-child({k}) > canvas").tobytes() for k in (1, 2, 3, 4)}) == 4


def test_a_rigid_molecule_turns_zooms_and_has_a_threshold(page):
    page.open(make_summary(*make_results(rank=0)))
    first = page.picture("#molecule")

    def area():
        return is_blue(page.picture("#molecule")[:-40] ** 2).sum()

    before = area()
    page.drag("molecule", [(0, 0), (40, 30), (90, 80)])
    assert np.mean(page.picture("#molecule") != first) > 0.05
    page["reset-view"].click()
    assert (page.picture("#molecule") == first).all()
    page.wheel("molecule", 200)
    page.wait(lambda: area() < 0.8 * before)
    page["reset-view"].click()
    page["threshold"].send_keys(Keys.END)
    assert 0 < area() < 0.3 * before
    page["save-picture"].click()
    page.wait((page.directory / "The mean map.png").exists)


def test_the_page_of_a_large_job_is_small(tmp_path):
    """Maps and latents of pure noise, and long names that share little, compress worse than any real ones."""
    rng, count, rank = np.random.default_rng(0), 100_000, 15
    fit, states = make_results(rank=rank)
    rows = np.arange(count) % 599 + 1
    changes = {name: value[rows] for name, value in vars(fit).items() if np.shape(value)[:1] == (600,)}
    for name in ("latents", "contrast", "euler_degrees", "angle_change_degrees", "shift_change_angstrom"):
        changes[name] = changes[name] + rng.normal(0, 0.01, changes[name].shape).astype("f4")
    maps = rng.standard_normal((1 + rank, 80, 80, 80), "f4")
    fit = replace(fit, **changes, box=256, mean=maps[0], components=maps[1:])
    summary = make_summary(fit, replace(states, labels=states.labels[rows], umap=rng.normal(size=(count, 2))))
    stems = [
        f"{number}_FoilHole_{number % 10**8}_Data_{number % 999331}_fractions"
        for number in rng.integers(10**18, size=count)
    ]
    images = np.array([f"000012@Extract/job010/Movies/{stem}.mrcs" for stem in stems], object)
    micrographs = np.array([f"MotionCorr/job002/Movies/{stem}.mrc" for stem in stems], object)
    write_page(tmp_path / "report.html", replace(summary, image_names=images, micrograph_names=micrographs))
    assert (tmp_path / "report.html").stat().st_size < 15e6
