"""Headless Chromium, driven by Selenium with the driver that the system provides."""

import os
import shutil
from contextlib import contextmanager
from unittest import mock

import pytest

_UNWANTED = "gpu", "quic", "background-networking", "component-update", "sync", "dev-shm-usage"


@contextmanager
def chromium(profile):
    """A browser that logs its console and network. Without one, the test is skipped."""
    webdriver = pytest.importorskip("selenium.webdriver", reason="Selenium is in the extra `dev`")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("This needs chromium and chromedriver on the PATH: see docs/install.md")

    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = ["--headless", "--no-first-run", f"--user-data-dir={profile}"]
    flags += [f"--disable-{feature}" for feature in _UNWANTED]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND"]  # The browser's own services stay off too.
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []  # As root it would not start.
    for flag in flags:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    # With the driver's path, Selenium neither looks for one nor reports that it has.
    quiet = {"SE_AVOID_STATS": "true", "SE_OFFLINE": "true", "no_proxy": "localhost,127.0.0.1"}
    with mock.patch.dict(os.environ, quiet):
        browser = webdriver.Chrome(options, webdriver.ChromeService(executable_path=driver))
        try:
            yield browser
        finally:
            browser.quit()


def set_width(browser, width, height=900):
    """As a device of that size would show the page. A window cannot be as narrow as a telephone."""
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
