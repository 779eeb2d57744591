"""The live page, in real Chromium."""

import os
import re
import signal
import socket
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.oracles.scenes import BRIGHT
from tests.running import eventually, flags, packet, serving
from tests.tools import require

pytestmark = pytest.mark.slow

GIVEN = flags(BRIGHT.settings())
QUIET = "--disable-gpu", "--disable-quic", "--disable-background-networking"
NUMBER = re.compile(r"\d+\.\d\d")

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    chromium = require("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture(scope="module")
def simulated(browser):
    with serving(*GIVEN) as service:
        yield service


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 1280, "height": 800}) as context:
        yield context.new_page()


@pytest.fixture
def errors(page):
    logged = []
    page.on("console", lambda line: line.type == "error" and logged.append(line.text))
    page.on("pageerror", lambda error: logged.append(str(error)))
    return logged


def expect_a_moving_estimate(page):
    expect(page.locator("#state")).to_have_text("locked")
    expect(page.locator("#stale")).to_be_hidden()
    expect(page.locator("#x")).to_have_text(NUMBER)
    expect(page.locator("#x")).not_to_have_text(page.inner_text("#x"))
    expect(page.locator("#exposure")).to_contain_text("bins")
    expect(page.locator("#reacquire")).to_be_enabled()


def control(service):
    return service.get("/v1/status")["control"]


def test_it_shows_a_moving_estimate_and_steers_the_tracker(simulated, page, errors):
    page.goto(simulated.url)
    expect_a_moving_estimate(page)
    expect(page.locator("#latency")).to_have_text(re.compile(r"\d .?s"))
    expect(page.locator("#spot")).to_have_text(re.compile("gaussian · σ = 2 px"))
    picture = "document.getElementById('detector').toDataURL()"
    first = page.evaluate(picture)
    eventually(lambda: page.evaluate(picture) != first)

    page.get_by_label("Target x").fill("40")
    page.get_by_label("Target y").fill("25")
    page.keyboard.press("Enter")
    expect(page.locator("#target-now")).to_have_text("from 40.0, 25.0")
    for key in ("ArrowRight", "ArrowUp", "Enter"):
        page.press("#detector", key)
    eventually(lambda: control(simulated)["target"] == [41, 24])

    box = page.locator("#detector").bounding_box()
    page.click("#detector", position={"x": box["width"] / 2 - 40, "y": box["height"] / 2 + 50})
    eventually(lambda: control(simulated)["target"] != [41, 24])
    x, y = control(simulated)["target"]
    assert 15 < x < 31 < y < 48

    page.get_by_role("button", name="Closed").click()
    expect(page.get_by_role("button", name="Closed")).to_have_attribute("aria-pressed", "true")
    assert control(simulated)["mode"] == "closed"
    locks = simulated.get("/v1/status")["locks"]
    page.get_by_role("button", name="Reacquire").click()
    eventually(lambda: simulated.get("/v1/status")["locks"] > locks)
    assert errors == []


def test_buttons_move_the_mirror_by_hand_within_its_range(page):
    mirror = {"range": [[0, 150], [-4, 60]], "initial": [1, 2], "slew": 5}
    more_u, less_u, less_v = map(page.get_by_label, ("Increase u", "Decrease u", "Decrease v"))
    step = page.locator("#step")
    with serving(*GIVEN, *flags({"control": mirror})) as service:
        page.goto(service.url)
        expect(step).to_have_value("0.5")
        expect(more_u).to_be_enabled()
        # Some clicks come before any answer, and some while the mirror is on its way.
        more_u.evaluate("button => { for (let n = 0; n < 6; n++) button.click() }")
        more_u.click(click_count=2, delay=50)
        less_v.click()
        expect(page.locator("#mirror-u")).to_have_text("5.00")
        expect(page.locator("#mirror-v")).to_have_text("1.500")
        assert control(service)["position"] == [5, 1.5]

        service.http.patch("/v1/control", json={"position": [3, 1]}).raise_for_status()
        expect(page.locator("#mirror-u")).to_have_text("3.00")
        step.fill("-1")
        less_u.click()
        step.fill("20")
        less_u.click()
        expect(less_u).to_be_disabled()
        eventually(lambda: control(service)["position"] == [0, 1])

        # The page has not yet heard that the loop is closed.
        status = service.get("/v1/status")
        page.route("**/v1/status", lambda route: route.fulfill(json=status))
        with page.expect_response("**/v1/status"):
            pass
        service.http.patch("/v1/control", json={"mode": "closed"}).raise_for_status()
        more_u.click()
        expect(page.locator("#refusal")).to_contain_text(re.compile("Refused: .*closed"))
        page.unroute("**/v1/status")
        expect(more_u).to_be_disabled()
        expect(page.locator("#by-hand-reason")).to_be_visible()


def test_it_shows_a_mirror_at_its_limit_or_scanning(simulated, page, errors):
    status = simulated.get("/v1/status")
    page.route("**/v1/status", lambda route: route.fulfill(json=status))
    page.goto(simulated.url)
    for at_limit in (True, False):
        status["control"] |= {"at_limit": at_limit, "searching": not at_limit}
        expect(page.get_by_text("mirror at limit")).to_be_visible(visible=at_limit)
        expect(page.get_by_text("mirror scanning")).to_be_visible(visible=not at_limit)
    assert errors == []


def test_faults_are_shown_as_text_and_fit_a_phone(simulated, page, errors):
    markup = f"<b>{'long' * 40}</b>"
    status = simulated.get("/v1/status") | {"warnings": [markup]}
    status["control"] |= {"fault": markup, "actuator": {"sent": 0, "failed": 1, "error": markup}}
    page.route("**/v1/status", lambda route: route.fulfill(json=status))
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(simulated.url)
    expect(page.locator("#notices li")).to_contain_text([markup] * 3)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert errors == []


def test_a_stalled_stream_is_stale(simulated, page, errors):
    page.goto(simulated.url)
    expect_a_moving_estimate(page)
    os.kill(simulated.process.pid, signal.SIGSTOP)
    try:
        expect(page.locator("#stale")).to_contain_text("stalled")
    finally:
        os.kill(simulated.process.pid, signal.SIGCONT)
    expect_a_moving_estimate(page)
    assert errors == []


def test_docs_need_no_internet(simulated, page, errors):
    hosts = set()

    def keep_on_loopback(route):
        hosts.add(host := urlsplit(route.request.url).hostname)
        return route.continue_() if host == "127.0.0.1" else route.abort()

    page.route("**/*", keep_on_loopback)
    page.goto(f"{simulated.url}/docs")
    expect(page.locator("[data-path='/v1/estimate']")).to_be_visible()
    assert hosts == {"127.0.0.1"}
    assert errors == []


def test_it_asks_for_the_token_once_and_survives_a_restart(page, errors):
    token = "a/token+that=needs?encoding>>"
    guarded = {"env": {"PHOTONLOCK_TOKEN": token}, "headers": {"Authorization": f"Bearer {token}"}}
    urls = []
    page.on("request", lambda request: urls.append(request.url))
    page.on("websocket", lambda stream: urls.append(stream.url))
    with serving(*GIVEN, **guarded) as first:
        page.goto(first.url)
        page.locator("input[type=password]").fill(token)
        page.keyboard.press("Enter")
        expect_a_moving_estimate(page)
        page.reload()
        expect_a_moving_estimate(page)
        assert errors == []
    expect(page.locator("#stale")).to_contain_text("Reconnecting")
    expect(page.locator("#state")).to_have_text("stale")
    expect(page.locator("#reacquire")).to_be_disabled()
    with serving(*GIVEN, port=urlsplit(first.url).port, **guarded):
        expect_a_moving_estimate(page)
        assert [error for error in errors if "ERR_CONNECTION_REFUSED" not in error] == []
    assert not any("encoding" in url or "bearer" in url for url in urls)


def test_a_wrong_token_brings_the_form_back_and_spaces_around_the_right_one_do_no_harm(page):
    token = "s3cret"
    field, reason = page.locator("#token"), page.locator("#token-reason")

    def reload_with_stored(text):
        page.evaluate("text => sessionStorage.setItem('photonlock.token', text)", text)
        page.reload()

    with serving(*GIVEN, env={"PHOTONLOCK_TOKEN": token}) as service:
        page.goto(service.url)
        for wrong in ("s3 cret", "s3crét€", "s3cret\u200b", "bearer.s3cret", "x" * 200_000):
            field.fill(wrong)
            page.keyboard.press("Enter")
            expect(field).to_be_visible()
            expect(field).to_have_value("")
            expect(reason).to_contain_text("That token is wrong")
        for wrong in ("s3\ncret", "s3cret\0"):
            reload_with_stored(wrong)
            expect(reason).to_contain_text("That token is wrong")
        field.fill(f" {token} ")
        page.keyboard.press("Enter")
        expect_a_moving_estimate(page)
        reload_with_stored(f"{token} \n")
        expect_a_moving_estimate(page)


def test_a_long_line_detector_whose_source_falls_silent(page, errors):
    events = BRIGHT.run(0.5).events.copy()
    events["y"] = 0
    line = flags({"detector": {"width": 4096, "height": 1}, "tracker": {"start": [31.5, 0]}})
    with serving("tcp://127.0.0.1:0", *GIVEN, *line) as service:
        page.goto(service.url)
        expect(page.locator("#stale")).to_contain_text("no events yet")
        with socket.create_connection(service.source_address) as sender:
            sender.sendall(packet(events, 0))
        expect(page.locator("#stale")).to_contain_text("silent")
        expect(page.locator("#exposure")).to_contain_text("32 px bins")
        expect(page.locator("#y")).to_be_hidden()
        page.click("#detector")
        eventually(lambda: control(service)["target"][0] != 2047.5)
        assert control(service)["target"] == pytest.approx([2048, 0], rel=0.1)
        assert errors == []


def test_it_says_why_a_sender_shows_nothing_until_that_is_mended(page):
    events = BRIGHT.run(0.2).events
    with (
        serving("udp://127.0.0.1:0", *GIVEN) as service,
        socket.socket(type=socket.SOCK_DGRAM) as link,
    ):
        page.goto(service.url)
        expect(page.locator("#notices li")).to_contain_text("no events have come from udp://")
        link.sendto(packet(events.byteswap(), 0), service.source_address)
        expect(page.locator("#notices li")).to_contain_text("wrong byte order")
        link.sendto(packet(events, len(events)), service.source_address)
        expect(page.locator("#notices li")).to_have_count(0)


def test_it_shows_the_spectrum_and_names_a_line(page, errors):
    pump = {"simulation": {"lines": [[47, 0.8, 0.002]], "diffusion": 1, "signal_rate": 5000}}
    with serving(*flags(pump)) as service:
        page.goto(service.url)
        expect(page.locator("#lines")).to_have_text(re.compile(r"^4[67][.\d]* Hz, [.\d]+ px$"))
        inked = """() => {
            const canvas = document.getElementById("spectrum-plot");
            const image = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
            return image.data.filter(Boolean).length;
        }"""
        eventually(lambda: page.evaluate(inked) > 5000)
        expect(page.locator("#held")).to_be_hidden()
        page.get_by_role("button", name="Closed").click()
        expect(page.locator("#held")).to_be_visible()
        expect(page.locator("#counters")).to_contain_text(re.compile(r"residual 0\.\d+ px RMS"))
        assert errors == []


def test_the_javascript_in_the_readme_gets_estimates(simulated, page):
    readme = (Path(__file__).parents[3] / "README.md").read_text()
    (script,) = re.findall(r"```js\n(.*?)```", readme, re.S)
    page.goto(f"{simulated.url}/healthz")
    with page.expect_console_message(lambda line: line.text.endswith("locked")):
        page.evaluate(
            f"() => {{ {script.replace('127.0.0.1:8000', urlsplit(simulated.url).netloc)} }}"
        )


def test_a_first_start_shows_its_progress_and_stops_when_asked(page, tmp_path):
    with serving(env={"NUMBA_CACHE_DIR": str(tmp_path)}, ready=False) as service:
        address = eventually(lambda: re.search(r"compiling.* page on ([\d.:]+)", service.log), 120)[
            1
        ]
        helpers = service.children
        page.goto(f"http://{address}")
        expect(page.locator("#stale")).to_contain_text(re.compile(r"compiling.* step \d+ of"))
    eventually(
        lambda: not any(each.is_running() and each.status() != "zombie" for each in helpers), 60
    )


def test_it_marks_the_sources_of_a_field(page, errors):
    simulation = {"sources": 12, "sigma": 1.5, "diffusion": 1, "tau": 5, "turning": 0.01}
    field = {"detector": {"width": 200, "height": 200}, "simulation": simulation}
    circles = """() => new Promise((done) => {
        const radii = [], arc = CanvasRenderingContext2D.prototype.arc;
        CanvasRenderingContext2D.prototype.arc = function (...all) {
            radii.push(all[2]);
            arc.apply(this, all);
        };
        setTimeout(() => done(radii), 1000);
    })"""
    with serving(*flags(field | {"spot": {"field": True}})) as service:
        page.goto(service.url)
        expect(page.locator("#in-use")).to_have_text(re.compile(r"1\d sources in use, turned .*°"))
        radii = page.evaluate(circles)
        assert radii.count(8) > 9 * radii.count(1.5) > 0
        assert not errors


LABELS = """(id) => new Promise((done) => {
    const seen = new Map(), fill = CanvasRenderingContext2D.prototype.fillText;
    CanvasRenderingContext2D.prototype.fillText = function (text, x, y) {
        if (this.canvas.id === id && this.textAlign === "right") seen.set(text, y);
        fill.call(this, text, x, y);
    };
    setTimeout(() => done([...seen.keys()]), 300);
})"""


@pytest.mark.parametrize(("width", "height"), [(1440, 900), (1024, 768), (390, 844)])
def test_the_verdict_and_every_control_are_on_the_first_screen(simulated, page, width, height):
    page.set_viewport_size({"width": width, "height": height})
    page.goto(simulated.url)
    expect(page.locator("#reacquire")).to_be_enabled()
    for part in page.locator("#verdict, #control-panel button, #control-panel input").all():
        expect(part).to_be_in_viewport(ratio=1)
    assert page.evaluate("document.documentElement.scrollWidth") == width


def test_what_is_typed_or_pressed_gets_an_answer_that_does_not_stay(simulated, page, errors):
    simulated.http.patch("/v1/control", json={"mode": "advise", "target": [30, 30]})
    page.clock.install()
    page.goto(simulated.url)
    expect(page.locator("#is-held")).to_have_text("Tracked, but not held")
    expect(page.locator("#counters")).to_contain_text(re.compile(r"advice .*, not sent"))
    page.get_by_label("Target x").fill("4,5")
    page.keyboard.press("Enter")
    expect(page.locator("#refusal")).to_contain_text('"4,5" is not one number')
    assert control(simulated)["target"] == [30, 30]
    page.clock.fast_forward(9000)
    expect(page.locator("#refusal")).to_be_hidden(timeout=2000)
    page.get_by_role("button", name="Reacquire").click()
    expect(page.locator("#progress")).to_contain_text("found the spot again")
    page.get_by_role("button", name="Closed").click()
    expect(page.locator("#is-held")).to_have_text("Held")
    expect(page.locator("#how-well")).to_contain_text("px RMS from the target")
    assert errors == []


def test_a_thin_detector_with_a_faint_spot_has_readable_axes_in_its_own_units(page, errors):
    light = {"signal_rate": 300, "background_rate": 20_000, "diffusion": 0.3, "sigma": 1}
    given = {"detector": {"width": 320, "height": 48, "pitch": 5e-6}, "simulation": light}
    with serving(*flags(given)) as service:
        page.goto(service.url)
        expect(page.locator("#x-error")).to_have_text(re.compile(r"± [\d.]+ µm"))
        assert len(page.evaluate(LABELS, "detector")) >= 2
        assert {"100", "10k"} <= set(page.evaluate(LABELS, "rate-plot"))
        row = service.get("/v1/estimate")
        for axis in "xy":
            marks = [float(text) / 5 for text in page.evaluate(LABELS, f"{axis}-plot")]
            assert len(marks) >= 2 and all(abs(mark - row[axis]) < 5 for mark in marks)
        assert errors == []


def test_the_arrows_take_small_steps_on_a_quadrant_cell(page):
    with serving(*flags({"detector": {"layout": "quadrant"}, "spot": {"sigma": 0.3}})) as service:
        page.goto(service.url)
        expect(page.locator("#exposure")).to_contain_text("bins")
        expect(page.locator("#target-now")).to_have_text("from 0.5, 0.5")
        for key in ("ArrowRight", "Enter"):
            page.press("#detector", key)
        eventually(lambda: control(service)["target"] == [0.55, 0.5])


def test_a_frame_every_three_seconds_is_not_stale(page):
    slow = {"frame_rate": 1 / 3, "diffusion": 0.1}
    with serving(*flags({"simulation": slow})) as service:
        page.goto(service.url)
        expect(page.locator("#state")).to_have_text("locked")
        for _ in range(18):
            page.wait_for_timeout(200)
            assert page.locator("#stale").is_hidden()


def test_a_bench_has_a_link_for_each_beam_and_mirror(page, errors):
    with serving("-c", Path(__file__).parents[3] / "docs/benches/two-mirrors.toml") as service:
        service.http.patch("/v1/control?beam=far", json={"target": [30, 33]})
        page.goto(service.url)
        expect(page.locator("#bench a")).to_have_text(["near", "far", "first", "second"])
        page.get_by_role("link", name="far").click()
        expect(page.locator("#target-now")).to_have_text("from 30.0, 33.0")
        expect(page.locator("#is-held")).to_have_text("Held")
        assert errors == []


def test_every_example_in_the_docs_is_accepted(simulated, page):
    page.goto(f"{simulated.url}/docs")
    expect(page.locator(".opblock").first).to_be_visible()
    routes = page.locator(".opblock").all()
    assert len(routes) > 10
    for route in routes:
        route.locator(".opblock-summary-control").click()
        route.get_by_role("button", name="Try it out").click()
        with page.expect_response(
            lambda response: response.request.resource_type == "fetch"
        ) as sent:
            route.get_by_role("button", name="Execute").click()
        assert sent.value.status == 200, sent.value.url
        route.locator(".opblock-summary-control").click()
