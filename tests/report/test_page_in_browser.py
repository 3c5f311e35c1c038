"""report.html in headless Chromium, with no network and no WebGL."""

import json
import os
import shlex
import shutil
from dataclasses import replace

import numpy as np
import pytest
import starfile
from matplotlib.path import Path as Outline
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.ui import Select, WebDriverWait
from synthetic_job import make_results, make_summary, write_job

from relion_solvar.cli import main
from relion_solvar.report import page

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-3d-apis", "--disable-dev-shm-usage", "--window-size=1200,1400"),
    *("--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"),
    "--no-first-run",
]
LASSO = [(-300, -200), (150, -220), (20, 0), (250, 200), (-280, 180)]  # pixels from the plot's centre; concave


@pytest.fixture(scope="module")
def driver(chromium, tmp_path_factory):
    options = webdriver.ChromeOptions()
    options.binary_location = str(chromium)
    for flag in [*FLAGS, f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]:
        options.add_argument(flag)
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        driver.set_network_conditions(offline=True, latency=0, throughput=0)
        yield driver


@pytest.fixture
def show(driver, tmp_path, monkeypatch):
    """Opens the page of a summary, in a project directory that also takes downloads. The console must stay empty."""

    def show(summary):
        page.write_page(tmp_path / "report.html", summary)
        driver.get((tmp_path / "report.html").as_uri())

    monkeypatch.chdir(tmp_path)
    driver.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)})
    yield show
    assert driver.get_log("browser") == []


def find(driver, name):
    return driver.find_element("id", name)


def draw_lasso(driver):
    plot = find(driver, "scatter")
    driver.execute_script("arguments[0].scrollIntoView({block: 'center'})", plot)
    actions = ActionChains(driver, duration=20).move_to_element_with_offset(plot, *LASSO[0]).click_and_hold()
    for corner in LASSO[1:]:
        actions.move_to_element_with_offset(plot, *corner)
    actions.release().perform()


def picture(driver, selector):
    return driver.execute_script("return document.querySelector(arguments[0]).toDataURL()", selector)


@pytest.mark.parametrize("shown", [2000, 700], ids=["whole", "thinned"])
def test_select_returns_exactly_the_particles_in_a_saved_lasso(driver, show, tmp_path, monkeypatch, shown):
    monkeypatch.setattr(page, "MOST_POINTS", shown)
    fit, states = make_results(2000)
    job = "External/my job's $HOME/"
    write_job(tmp_path / job, fit, states)
    summary = make_summary(fit, states, job=job)
    show(summary)
    Select(find(driver, "y-axis")).select_by_visible_text("Latent 3 (s.d.)")
    draw_lasso(driver)
    find(driver, "save").click()
    saved = tmp_path / "selection.json"
    WebDriverWait(driver, 30).until(lambda _: saved.exists() and saved.stat().st_size)

    command = shlex.split(find(driver, "lasso-command").text)
    assert main(command[1:]) == 0
    selected = starfile.read(tmp_path / command[command.index("--o") + 1] / "particles.star")["particles"]
    inside = Outline(json.loads(saved.read_text())["polygon"]).contains_points(fit.latents[:, [0, 2]]) & fit.used
    assert 300 < inside.sum() < 1700
    assert list(selected["rlnImageName"]) == list(summary.image_names[inside])

    on_show, highlighted = driver.execute_script("return [points.images, selectedRows().map((i) => points.images[i])]")
    assert len(on_show) == min(shown, 1999)
    assert set(highlighted) == set(on_show) & set(selected["rlnImageName"])
    assert find(driver, "selected").text.startswith(f"{len(highlighted):,} of ")


def test_a_lasso_outlives_a_new_colouring_but_not_new_axes(driver, show):
    show(make_summary(*make_results()))
    assert not find(driver, "save").is_enabled()
    draw_lasso(driver)
    count = find(driver, "selected").text
    assert find(driver, "legend").text.split()[-3:] == ["State", "4", "Rejected"]
    colouring = Select(find(driver, "colouring"))
    for index in range(len(colouring.options)):
        colouring.select_by_index(index)
        assert find(driver, "selected").text == count and find(driver, "legend").text
    assert find(driver, "save").is_enabled()
    Select(find(driver, "x-axis")).select_by_visible_text("UMAP 1")
    assert not find(driver, "save").is_enabled()
    draw_lasso(driver)
    ActionChains(driver, duration=0).click(find(driver, "scatter")).perform()
    assert not find(driver, "save").is_enabled()


def test_the_wheel_scrolls_the_page_and_zooms_with_ctrl(driver, show):
    show(make_summary(*make_results()))
    state = "return [scrollY, chart.getOption().dataZoom[0].start]"
    over_plot = ScrollOrigin.from_element(find(driver, "scatter"))
    ActionChains(driver).scroll_from_origin(over_plot, 0, 100).perform()
    WebDriverWait(driver, 30).until(lambda _: driver.execute_script(state) == [100, 0])
    ActionChains(driver).key_down(Keys.CONTROL).scroll_from_origin(over_plot, 0, -200).key_up(Keys.CONTROL).perform()
    WebDriverWait(driver, 30).until(lambda _: driver.execute_script(state)[1] > 0)


@pytest.mark.parametrize("name", ["</script><b>", "=1+1", "<!--<script>", "${data} $script <img src=x>"])
def test_names_stay_text(driver, show, name):
    summary = make_summary(*make_results(), name=name, job=name)
    show(replace(summary, image_names=np.full(600, f"1@{name}")))
    Select(find(driver, "colouring")).select_by_visible_text("Optics group")
    x, y = driver.execute_script("return chart.convertToPixel('grid', [axes[0].values[5], axes[1].values[5]])")
    plot = find(driver, "scatter")
    driver.execute_script("arguments[0].scrollIntoView({block: 'center'})", plot)
    offset = round(x - plot.size["width"] / 2), round(y - plot.size["height"] / 2)
    ActionChains(driver, duration=0).move_to_element_with_offset(plot, *offset).perform()

    assert find(driver, "pointed").text.splitlines()[:2] == [f"1@{name}", name]
    assert find(driver, "legend").text == find(driver, "job").text == name
    assert f"Warning: {name} was odd." in find(driver, "verdict").text
    assert shlex.split(find(driver, "state-command").text)[3] == f"{name}/run_data.star"
    assert not driver.find_elements("css selector", "img, b:not(#gallery b)")


def test_the_slider_plays_a_component_and_the_gallery_gives_commands(driver, show):
    show(make_summary(*make_results()))
    views = [f"#movie figure:nth-child({number}) canvas" for number in (1, 2, 3)]
    before = [picture(driver, view) for view in views]
    find(driver, "latent").send_keys(Keys.HOME)
    assert find(driver, "latent-value").text == "-2.00 s.d."
    Select(find(driver, "component")).select_by_visible_text("2")
    assert all(picture(driver, view) != earlier for view, earlier in zip(views, before, strict=True))
    find(driver, "play").click()
    WebDriverWait(driver, 30).until(lambda _: find(driver, "latent-value").text != "-2.00 s.d.")
    find(driver, "play").click()

    cards = driver.find_elements("css selector", "#gallery button")
    assert len({picture(driver, f"#gallery button:nth-child({number}) canvas") for number in (1, 2, 3, 4)}) == 4
    cards[2].click()
    assert find(driver, "state-command").text.endswith("--state 3")


@pytest.mark.parametrize(("rank", "states"), [(0, 1), (1, 2), (12, 45)])
def test_the_page_suits_any_rank(driver, show, rank, states):
    show(make_summary(*make_results(rank=rank, states=states)))
    assert find(driver, "components").is_displayed() == (rank > 0)
    assert len(driver.find_elements("css selector", "#gallery button")) == states
    assert len(driver.find_elements("css selector", "#state-table tr")) == 1 + states
    draw_lasso(driver)
    assert find(driver, "save").is_enabled()
