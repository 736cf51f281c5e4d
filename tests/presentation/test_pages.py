"""The explorer and the stand-alone page, in a real browser."""

import contextlib
import http.client
import os
import re
import shutil
import signal
import subprocess

import numpy as np
import pytest
from pytest import approx

import ilcsweep
from helpers import COMMAND, cli, examine, first_order, save, span
from ilcsweep._store.stored_sweep import stored_sweep

LABEL = "<img src=x onerror=alert(1)> $$x$$"
SWEEP = first_order(span(0.1, 2, 20), span(-0.9, 0.9, 19), {0: 1, 1: "v", 2: "v"}, 20, zdomain={})
SWEEP["axes"]["A"]["label"] = LABEL
SWEEP["axes"]["v"], SWEEP["eigen"] = [0, 0.1, 0.3], {"radius": "verdict"}
#: The model of that name which is on the page.
MODEL = """(name => [...Bokeh.index.all_views()]
    .flatMap(view => [view.model, view.model.data_source])
    .find(model => model?.name == name))"""
#: Where a point of the map is on the screen.
ON_SCREEN = f"""([x, y]) => {{
    const view = Bokeh.index.find_one({MODEL}("map")), box = view.el.getBoundingClientRect()
    return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)]
}}"""


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        assert not os.environ.get("NEEDS_EVERY_PROGRAM"), "Chromium is not installed"
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    page, faults = browser.new_page(viewport={"width": 1366, "height": 768}), []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    local = ("http://127.0.0.1:", "file:", "data:", "blob:")
    page.on("request", lambda one: one.url.startswith(local) or faults.append(one.url))
    yield page
    page.close()
    assert not faults


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    ilcsweep.run(save(SWEEP, folder / "my sweep.toml"), folder / "map.zarr")
    return folder


@contextlib.contextmanager
def explorer(path, page=None):
    command = [*COMMAND, "explore", path.name, "--no-browser"]
    before = sorted(path.parent.iterdir())
    with subprocess.Popen(
        command, cwd=path.parent, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            if page:  # or it would complain of the lost connection
                page.goto("about:blank")
            server.send_signal(signal.SIGINT)
        assert server.wait(30) == 130 and "Traceback" not in server.stderr.read()
    assert sorted(path.parent.iterdir()) == before


def wait(page, condition):
    page.wait_for_function(f"window.Bokeh?.documents.length && {condition}", timeout=40_000)


@contextlib.contextmanager
def redrawing(page):
    page.evaluate(f"() => {{ {MODEL}('state').text = 'old' }}")
    yield
    wait(page, f"{MODEL}('state')?.text.endsWith('points')")


def hovered(page, x, y):
    """The tooltip's numbers."""
    left, top = page.evaluate(ON_SCREEN, [x, y])
    page.mouse.move(1, 1)
    page.locator(".bk-tooltip-row-value").first.wait_for(state="hidden")
    page.mouse.move(left, top, steps=2)
    page.locator(".bk-tooltip-row-value").first.wait_for()
    return [float(text) for text in page.locator(".bk-tooltip-row-value").all_inner_texts()]


def clicked(page, x, y):
    """The words beside the map, and the point that they are about."""
    page.evaluate(f"() => {{ {MODEL}('point').text = 'old' }}")
    page.mouse.click(*page.evaluate(ON_SCREEN, [x, y]))
    wait(page, f"{MODEL}('point').text.includes('ilcsweep design')")
    text = page.evaluate(f"{MODEL}('point').text")
    assert (
        page.get_by_alt_text("the plots of this point").evaluate(
            "image => image.decode().then(() => image.naturalWidth)"
        )
        > 600
    )
    return text, {
        name: float(value) for name, value in re.findall(r"(\w+) = ([^,:]+)", text.split("<p>")[0])
    }


def marked(page, name):
    wait(page, f"{MODEL}('{name}').data.x.length")
    return [page.evaluate(f"{MODEL}('{name}').data.{side}[0]") for side in "xy"]


def slide(page):
    page.locator(".noUi-handle").first.press("ArrowRight")


def test_choose_slide_zoom_hover_and_click(page, folder):
    with explorer(folder / "my sweep.toml", page) as address:
        page.goto(address)
        wait(page, f"{MODEL}('cells')?.data.value.length")
        with redrawing(page):
            page.get_by_label("variable").select_option("sigma")
        with redrawing(page):
            slide(page)
        a, b, sigma = hovered(page, 0.93, 0.21)
        assert (a, b) == approx((0.93, 0.21), abs=0.01)
        assert sigma == approx(ilcsweep.check(SWEEP, {"A": a, "B": b, "v": 0.3})["sigma"], 1e-6)
        labels = f"Bokeh.index.find_one({MODEL}('bar'))._axis.major_label_overrides"
        assert "1  (rate 1)" in page.evaluate(f"[...{labels}.values()]")
        step = f"(x => x[1] - x[0])({MODEL}('cells').data.x_values[0])"
        coarse = page.evaluate(step)
        with redrawing(page):
            page.mouse.wheel(0, -500)
        assert page.evaluate(step) < 0.8 * coarse
        text, at = clicked(page, 0.93, 0.21)
        assert at == approx({"A": 0.93, "B": 0.21, "v": 0.3}, abs=0.01)
        assert all(value == round(value, 3) for value in at.values())
        assert marked(page, "clicked") == [at["A"], at["B"]]
        assert re.findall(r"--at (\w+)=", text) == ["A", "B", "v"]
        assert page.get_by_text(re.compile("^(Not s|S)afe: ")).is_visible()
        details = page.locator("details", has_text="z-domain test:")
        assert not details.evaluate("one => one.open")
        page.get_by_text("the details").click()
        assert details.evaluate("one => one.open")
        assert f"sigma = {ilcsweep.check(SWEEP, at)['sigma']:.6g}" in text
        assert "design &#x27;my sweep.toml&#x27; --at" in text
        with redrawing(page):
            page.get_by_label("variable").select_option("z_peak")
        with redrawing(page):
            page.get_by_role("button", name="v", exact=True).click()
        a, b, peak = hovered(page, 0.5, -0.3)
        peaks = [
            ilcsweep.check(SWEEP, {"A": a, "B": b, "v": v})["z_peak"][-1] for v in (0, 0.1, 0.3)
        ]
        assert peak == approx(max(peaks), 1e-6)
        assert clicked(page, 0.5, -0.3)[1]["v"] == (0, 0.1, 0.3)[np.argmax(peaks)]


def test_a_map_of_the_error_shows_where_it_is_not_safe(page, tmp_path):
    sweep = SWEEP | {"tracking": {"reference": "t", "iterations": 3}}
    with explorer(save(sweep, tmp_path / "s.toml"), page) as address:
        page.goto(address)
        wait(page, f"{MODEL}('cells')?.data.value.length")
        assert page.get_by_label("variable").input_value() == "error_final"
        wait(page, f"{MODEL}('starred').text")
        best = ilcsweep.tune(ilcsweep.run(sweep), at={"v": 0.1})["parameters"]
        assert marked(page, "best") == [best["A"], best["B"]]
        legend = page.evaluate(f"{MODEL}('legend').text")
        assert "not safe" in legend and "monotonic boundary" in legend
        sides = (
            f"['left', 'right', 'bottom', 'top'].map(k => Array.from({MODEL}('unsafe').data[k]))"
        )
        left, right, bottom, top = np.array(page.evaluate(sides))  # at once, as it is being refined
    for a, b in ((0.3, 0.11), (1.9, 0.5), (1, -0.7), (1.5, 0.02)):
        is_hatched = ((left <= a) & (a < right) & (bottom <= b) & (b < top)).any()
        assert is_hatched == (ilcsweep.check(sweep, {"A": a, "B": b, "v": 0})["sigma"] > 1)


@pytest.mark.filterwarnings("ignore:v is uncertain")
def test_the_worst_case_is_taken_over_what_is_uncertain(page, tmp_path):
    axes = SWEEP["axes"] | {"v": {"values": [0, 0.1, 0.3], "uncertain": True}}
    sweep = SWEEP | {"axes": axes, "cases": {"k": [1, 1.4, 0.5]}}
    sweep["plant"] = SWEEP["plant"] | {"gain": "A * k"}
    with explorer(save(sweep, tmp_path / "s.toml"), page) as address:
        page.goto(address)
        wait(page, f"{MODEL}('cells')?.data.value.length")
        with redrawing(page):
            page.get_by_label("variable").select_option("sigma")
        assert "at worst over v and the cases" in page.evaluate(f"{MODEL}('title').text")
        a, b, sigma = hovered(page, 1.5, 0.2)
        each = ilcsweep.run(sweep | {"axes": axes | {"A": [a], "B": [b]}}).sigma
        assert sigma == approx(each.max().item(), 1e-6)
        assert "case = 1, k = 1.4" in clicked(page, 1.5, 0.2)[0]
        with redrawing(page):
            page.get_by_label("up", exact=True).select_option("v")
        assert "at worst over the cases" in page.evaluate(f"{MODEL}('title').text")


def test_a_store_is_followed_as_it_is_written(page, folder, tmp_path):
    store = shutil.copytree(folder / "map.zarr", tmp_path / "map.zarr")
    shutil.rmtree(store / "progress")
    (store / "status/c").rename(tmp_path / "later")
    with explorer(store, page) as address:
        page.goto(address)
        wait(page, f"{MODEL}('state')?.text.endsWith('waiting for the run')")
        assert "not computed" in page.evaluate(f"{MODEL}('legend').text")
        shutil.copytree(tmp_path / "later", store / "status/c")
        wait(page, f"{MODEL}('state').text == '20 x 19 points'")
        with redrawing(page):
            page.get_by_label("variable").select_option("sigma")
        with redrawing(page):
            page.get_by_label("up", exact=True).select_option("v")
        sigma = ilcsweep.check(SWEEP, {"A": 1, "B": 0, "v": 0.3})["sigma"]
        assert hovered(page, 1, 2) == approx([1, 0.3, sigma], 1e-6)
        assert f"sigma = {sigma:.6g}" in clicked(page, 1, 2)[0]
        with redrawing(page):
            page.get_by_label("up", exact=True).select_option("(none)")
        assert len(page.evaluate(f"Array.from({MODEL}('cells').data.value)")) == 20


def test_a_page_stands_alone(page, folder, tmp_path):
    cli("plot", folder / "map.zarr", "sigma", "-o", tmp_path / "map.html")
    page.goto((tmp_path / "map.html").as_uri())
    wait(page, f"{MODEL}('map') && Bokeh.documents[0].is_idle")
    for v in (0, 0.1):
        sigma = ilcsweep.check(SWEEP, {"A": 0.7, "B": -0.4, "v": v})["sigma"]
        assert hovered(page, 0.7, -0.4) == approx([0.7, -0.4, sigma], 1e-6)
        slide(page)
    box = page.evaluate(f"Bokeh.index.find_one({MODEL}('map')).el.getBoundingClientRect().toJSON()")
    assert box["width"] > 1300 and 700 < box["bottom"] <= 768
    page.get_by_text("gain_margin", exact=True).click()
    assert page.get_by_text("Margin of the learning gain").is_visible()
    label = page.evaluate(f"{MODEL}('map').below[0].axis_label")
    assert label.replace("\N{ZERO WIDTH SPACE}", "") == LABEL and "$$" not in label


@pytest.mark.slow
def test_only_this_machines_own_page_is_served(folder):
    with explorer(folder / "map.zarr") as address:
        port = int(re.fullmatch(r"http://127\.0\.0\.1:(\d+)/", address)[1])

        def status(path="/", **headers):
            with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
                connection.request("GET", path, headers=headers)
                return connection.getresponse().status

        assert status() == status(Host=f"localhost:{port}", Origin=address[:-1]) == 200
        assert status(Host="localhost:9", Origin="http://localhost:9") == 200  # through a tunnel
        assert status(Host="localhost:9", Origin="http://localhost:10") == 403
        for path in ("/", "/ws", "/static/js/bokeh.min.js"):
            assert status(path, Host=f"other.test:{port}") == 403
            assert status(path, Origin="http://other.test") == 403
        assert status("/my%20sweep.toml") == 404
        taken = cli("explore", folder / "map.zarr", "--port", port, code=2).stderr
        assert f"port {port} cannot be used" in taken


@pytest.mark.filterwarnings("ignore::ilcsweep.SweepWarning")
@pytest.mark.parametrize("fit", [{}, {"fit": 1}])
def test_a_stores_point_is_judged_without_its_files(fit, tmp_path):
    for k, pole in enumerate((0.5, 0.7)):
        np.savetxt(tmp_path / f"{k}.csv", np.append(0, 0.3 * pole ** np.arange(79)))
    file = {"file": "0.csv", "rows": [1, 20]}
    sweep = {
        "plant": {"impulse_response": ["0.csv", "1.csv"], "gain": 2, "delay": 1} | fit,
        "learning": {"taps": file | {"rows": [2, 4]}},
        "trial": {"samples": 20},
        "simulate": {"seeds": ["ones", file]},
        "tracking": {"reference": file},
    }
    maps = ilcsweep.run(save(sweep, tmp_path / "s.toml"))
    shutil.rmtree(tmp_path)
    values = examine(stored_sweep(maps, {"record": 1}), {}).values
    assert values["error_final"] == approx(float(maps.error_final[1]))
    assert values["log_final"] == approx(maps.log_final[1].values)
