"""Headless Chromium with no network, and what a user does with report.html in it."""

import base64
import io
import os
import shlex
import shutil
from contextlib import contextmanager

import numpy as np
import starfile
from PIL import Image
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.ui import Select, WebDriverWait

from relion_solvar.cli import main
from relion_solvar.report.page import write_page

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-dev-shm-usage", "--window-size=1200,1000", "--no-first-run"),
    *("--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"),
    "--disable-features=BackForwardCache",  # so that Back loads the page anew and restores its controls
]
LASSO = [(-200, -130), (100, -150), (15, 0), (170, 130), (-190, 120)]  # pixels from the plot's centre; concave


@contextmanager
def browser(chromium, profile, has_webgl):
    options = webdriver.ChromeOptions()
    options.binary_location = str(chromium)
    graphics = "--enable-unsafe-swiftshader" if has_webgl else "--disable-3d-apis"
    for flag in [*FLAGS, graphics, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        driver.set_network_conditions(offline=True, latency=0, throughput=0)
        yield driver


class Page:
    """The report in a project `directory`, which also takes downloads."""

    def __init__(self, driver, directory):
        self.driver, self.directory, self.run = driver, directory, driver.execute_script
        driver.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(directory)})

    def open(self, summary):
        write_page(self.directory / "report.html", summary)
        self.driver.get((self.directory / "report.html").as_uri())
        self.settle()

    def settle(self):
        self.driver.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")

    def wait(self, condition):
        WebDriverWait(self.driver, 60, 0.1).until(lambda _: condition())

    def complaints(self):
        """The console, less the software renderer's notes on its own speed."""
        return [line for line in self.driver.get_log("browser") if "GPU stall" not in line["message"]]

    def __getitem__(self, name):
        return self.driver.find_element("id", name)

    def all(self, selector):
        return self.driver.find_elements("css selector", selector)

    def texts(self, selector):
        return self.run("return [...document.querySelectorAll(arguments[0])].map((each) => each.textContent)", selector)

    def choose(self, name, label):
        Select(self[name]).select_by_visible_text(label)
        self.settle()

    def type(self, name, text):
        self[name].send_keys(Keys.CONTROL, "a", Keys.NULL, text)

    def pointer(self, name, offset):
        """Actions that begin at `offset` from the centre of an element."""
        self.run("arguments[0].scrollIntoView({block: 'center'})", self[name])
        return ActionChains(self.driver, duration=0).move_to_element_with_offset(self[name], *offset)

    def drag(self, name, offsets):
        actions = self.pointer(name, offsets[0]).click_and_hold()
        for offset in offsets[1:]:
            actions.move_to_element_with_offset(self[name], *offset)
        actions.release().perform()
        self.settle()

    def wheel(self, name, pixels, with_ctrl=False):
        actions = ActionChains(self.driver, duration=0)
        if with_ctrl:
            actions.key_down(Keys.CONTROL)
        actions.scroll_from_origin(ScrollOrigin.from_element(self[name]), 0, pixels).key_up(Keys.CONTROL).perform()

    def offset_of(self, place):
        """Of a place in the plot, from the plot's centre."""
        (x, y), size = self.run("return toPixel(arguments[0])", list(map(float, place))), self["scatter"].size
        return round(x - size["width"] / 2), round(y - size["height"] / 2)

    def lasso(self, offsets=LASSO):
        self["tool-lasso"].click()
        self.drag("scatter", offsets)

    def save(self):
        """Returns the file."""
        path = self.directory / f"{self['name'].get_property('value')}.json"
        self["save"].click()
        self.wait(lambda: path.exists() and path.stat().st_size)
        return path

    def follow(self, name):
        """Run the command that an element shows. Returns the file of particles that it writes."""
        command = shlex.split(self[name].text)
        assert main(command[1:]) == 0
        return self.directory / command[command.index("--o") + 1] / "particles.star"

    def picture(self, selector):
        """A canvas as (height, width, 4) RGBA."""
        self.settle()
        address = self.run("return document.querySelector(arguments[0]).toDataURL()", selector)
        return np.asarray(Image.open(io.BytesIO(base64.b64decode(address.split(",")[1]))).convert("RGBA"), int)


def images_in(path):
    return list(starfile.read(path)["particles"]["rlnImageName"])
