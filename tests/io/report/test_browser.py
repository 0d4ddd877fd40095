"""The report in a real browser, opened as a file."""

import base64
import io
import json

import numpy as np
import pytest
import pyvista
from browser import chromium, set_width
from matplotlib.image import imread
from reports import edit

from pdeopt.io.report.page import write_report

AFTER_DRAWING = "requestAnimationFrame(() => arguments[1](arguments[0].toDataURL()))"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as started:
        yield started


@pytest.fixture
def page(browser, copy):
    """The run with awkward names, to which a block of 4 by 1 by 1 has been added as its solid."""
    pyvista.Box((0, 4, 0, 1, 0, 1), quads=False).save(copy / "solid.stl")
    (copy / "report_state.png").rename(copy / "solid.png")
    summary = json.loads((copy / "result.json").read_text())
    edit(
        meshes=[summary["meshes"][0] | {"dimension": 3, "file": 20 * "long" + ".msh"}],
        files=["solid.stl"],
        pictures=summary["pictures"] | {"solid.png": "solid"},
        model={"name": "</script><script>alert(1)</script>", "parameters": {30 * "key": 60 * "x"}},
    )(copy / "result.json")
    address = write_report(copy).as_uri()
    set_width(browser, 700, 900)
    browser.get("about:blank")
    browser.get_log("performance")
    browser.get(address)
    yield browser

    assert browser.get_log("browser") == []
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    sent = [event["params"] for event in events if event["method"] == "Network.requestWillBeSent"]
    requested = {each["request"]["url"] for each in sent}
    assert {url for url in requested if not url.startswith("data:")} == {browser.current_url}


def body(page):
    """For each pixel of the canvas above its legends, whether the body covers it."""
    source = page.execute_async_script(AFTER_DRAWING, page.find_element("tag name", "canvas"))
    image = imread(io.BytesIO(base64.b64decode(source.partition(",")[2])))
    return image[: int(0.8 * len(image)), :, 3] > 0


def test_it_is_whole_and_fits_a_telephone_a_desktop_and_paper(page):
    decoded = page.execute_script("return [...document.images].map(i => i.naturalWidth > 0)")
    assert decoded == 7 * [True]
    for width in (340, 780, 1200):
        set_width(page, width)
        assert page.execute_script("return document.documentElement.scrollWidth") <= width

    canvas, still = (page.find_element("css selector", each) for each in ("canvas", ".still img"))
    assert (canvas.is_displayed(), still.is_displayed()) == (True, False)
    page.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    assert (canvas.is_displayed(), still.is_displayed()) == (False, True)
    page.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})


def test_the_design_turns_and_zooms_by_mouse_keys_and_fingers(page):
    from selenium.webdriver import ActionChains, Keys
    from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

    def touch(kind, *places):
        points = [{"x": middle[0] + x, "y": middle[1], "id": n} for n, x in enumerate(places)]
        page.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    canvas, first = page.find_element("tag name", "canvas"), body(page)
    assert 0.1 < first.mean() < 0.4

    # The block's near end is to the right. Dragging to the left turns that end to the eye.
    ActionChains(page, duration=0).drag_and_drop_by_offset(canvas, -120, 0).perform()
    assert body(page).any(axis=0).sum() < 0.7 * first.any(axis=0).sum()
    ActionChains(page, duration=0).double_click(canvas).perform()
    assert np.array_equal(body(page), first)
    ActionChains(page).scroll_from_origin(ScrollOrigin.from_element(canvas), 0, 200).perform()
    assert body(page).sum() < 0.6 * first.sum()
    canvas.send_keys("0", "-")
    assert body(page).sum() / first.sum() == pytest.approx(0.8**2, rel=0.05)
    canvas.send_keys("0", Keys.ARROW_UP)
    assert (body(page) != first).mean() > 0.01

    canvas.send_keys("0")
    box = page.execute_script("return arguments[0].getBoundingClientRect().toJSON()", canvas)
    middle = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    touch("touchStart", -100, 100)
    touch("touchMove", -50, 50)
    touch("touchEnd")
    assert body(page).sum() / first.sum() == pytest.approx(0.5**2, rel=0.05)
