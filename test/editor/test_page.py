"""kviff setup in a real headless Chromium, with a real Mosquitto."""

import csv
import math
import shlex
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest
from live_support import TIMEOUT, Broker, chromium, until

from kviff_ros.io.formats.parameter_file import load_parameters
from kviff_ros.io.formats.site import read_site
from kviff_ros.nodes.web.pictures import read_picture

DESKTOP = {"viewport": {"width": 1280, "height": 800}}
PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True}
RECEIVERS = {"hall": (1, 1), "kitchen": (12, 9), "bed": (12, 1), "living_room": (1, 9)}


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


class Page:
    def __init__(self, tab, url):
        self.tab, self.oddities = tab, []
        tab.set_default_timeout(1000 * TIMEOUT)
        for event in ("pageerror", "console", "dialog"):
            tab.on(event, lambda oddity: self.oddities.append(oddity))
        tab.on("request", lambda request: request.url.startswith(url.split("?")[0]) or self.oddities.append(request))
        tab.goto(url)
        tab.wait_for_selector("#link.ok")

    def pixel(self, x, y):
        point = self.tab.evaluate(f"import('./board.js').then(({{ map }}) => map.latLngToContainerPoint([{y}, {x}]))")
        box = self.tab.locator("#map").bounding_box()
        return box["x"] + point["x"], box["y"] + point["y"]

    def click(self, *places):
        for place in places:
            self.tab.mouse.click(*self.pixel(*place))

    def drag(self, start, end):
        self.tab.mouse.move(*start)
        self.tab.mouse.down()
        self.tab.mouse.move(*end, steps=4)
        self.tab.mouse.up()

    def swipe(self, start, end):
        session = self.tab.context.new_cdp_session(self.tab)
        points = [[{"x": x, "y": y}] for x, y in np.linspace(start, end, 5).tolist()]
        for kind, touches in zip(["Start", *["Move"] * 4, "End"], [*points, []], strict=True):
            session.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": touches})

    def middle(self, selector):
        box = self.tab.locator(selector).bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def step(self, name):
        self.tab.click(f"[href='#{name}']")
        self.tab.wait_for_selector(f"[data-step={name}]")

    def keys(self, *keys):
        for key in keys:
            self.tab.keyboard.press(key)

    def type(self, text):
        self.tab.keyboard.type(text)
        self.keys("Enter")

    def load(self, image, length, *ends):
        self.tab.set_input_files("#file", {"name": "plan.png", "mimeType": "image/png", "buffer": image})
        self.tab.wait_for_selector("#tool")
        self.click(*ends)
        self.type(length)
        self.saved()

    def saved(self):
        self.tab.wait_for_timeout(20)  # A drop is handled in the next turn of the page's loop.
        self.tab.wait_for_selector("#link.ok")


@pytest.fixture
def open_page(browser):
    pages = []
    with ExitStack() as stack:
        yield lambda url, size: pages.append(Page(stack.enter_context(browser.new_page(**size)), url)) or pages[-1]
    assert [oddity for page in pages for oddity in page.oddities] == []


def places(folder):
    sensors = load_parameters(folder / "params.yaml").sensors
    return {name: pytest.approx((x, y), abs=0.08) for name, x, y in zip(sensors.ids, sensors.x, sensors.y, strict=True)}


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def test_two_floors_are_scaled_lined_up_and_drawn_on_with_a_mouse(served, open_page, folder, plan_png):
    page = open_page(served.server.url, DESKTOP)
    guessed = 15 / 1300
    page.load(plan_png, "12", (50 * guessed, 5), (1250 * guessed, 5))
    assert page.tab.text_content("#size") == "The picture is 13.0 × 10.0 m."
    page.step("receivers")
    page.tab.click("#sensor-add")
    page.click((2, 3))
    page.type("hall")
    page.drag(page.pixel(2, 3), page.pixel(3, 4))
    page.saved()
    assert places(folder) == {"hall": (3, 4)}

    page.step("rooms")
    page.tab.click("#room-add")
    page.click((0.5, 0.5), (6.5, 9.5))
    page.tab.click("#done")
    page.type("Living room")
    page.tab.click("#room-add")
    page.click((6.55, 5), (12.5, 5), (12.5, 9.45), (6.45, 9.5), (6.55, 5))
    page.type("Kitchen")
    page.drag(page.pixel(12.5, 5), page.pixel(12.5, 6))
    page.saved()
    living, kitchen = read_site(load_parameters(folder / "params.yaml")).rooms
    assert (living.name, kitchen.name) == ("Living room", "Kitchen")
    assert (living.area, kitchen.area) == pytest.approx((54, 24), abs=0.4)
    assert kitchen.rings[0][3].tolist() == living.rings[0][2].tolist()

    page.step("plan")
    page.tab.click("#floor-above")
    page.type("Upstairs")
    page.load(plan_png, "12", (50 * guessed, 5), (1250 * guessed, 5))
    page.tab.click("#align")
    page.click((2, 2), (10, 3), (8, 2))
    page.click((10, 8))  # East on its picture is north on the floor below.
    page.saved()
    assert read_picture(folder / "picture-1.yaml")["origin"] == pytest.approx([12, 1, math.pi / 2], abs=0.05)
    assert load_parameters(folder / "params.yaml").sensors.floor == ("Ground",)
    page.tab.reload()
    page.tab.click("#undo")
    until(lambda: read_picture(folder / "picture-1.yaml")["origin"] == [0, 0, 0])
    assert page.tab.input_value("#floor-name") == "Upstairs"
    assert list(folder.glob("*.bak")) == []


def test_a_new_scale_moves_what_was_drawn_on_the_picture_and_a_wrong_one_is_named(served, open_page, folder, plan_png):
    (folder / "sensors.csv").write_text("id,x,y\nhall,3,4\n")
    page = open_page(served.server.url, DESKTOP)
    page.load(plan_png, "5", (2, 5), (12, 5))
    assert places(folder) == {"hall": (3, 4)}  # It was there before the picture.
    page.tab.click("#scale")
    page.click((1, 2), (6, 2))
    page.type("1")
    page.saved()
    assert places(folder) == {"hall": (0.6, 0.8)}
    assert "check the scale" in page.tab.text_content("#size")
    page.tab.set_input_files("#file", {"name": "plan.png", "mimeType": "image/png", "buffer": b"%PDF"})
    page.tab.wait_for_selector("#problems :text('not a PNG or JPEG')")
    page.oddities.clear()  # The browser has logged the refusal.


def test_a_receiver_and_a_room_are_made_by_keyboard_alone_and_a_hand_edit_shows(served, open_page, folder):
    page = open_page(served.server.url, DESKTOP)
    page.keys("Tab", "Tab", "Enter")
    page.tab.wait_for_selector("#sensor-add")
    page.tab.press("#sensor-add", "Enter")
    page.keys("Enter")
    page.type("hall")
    page.saved()
    (x, y), = [place.expected for place in places(folder).values()]  # fmt: skip
    page.tab.focus(".handle")
    page.keys("Shift+ArrowRight", "Shift+ArrowRight", "Shift+ArrowUp")
    page.saved()
    assert places(folder) == {"hall": (x + 1, y + 0.5)}
    page.keys("Delete")
    until(lambda: not rows(folder / "sensors.csv"))
    page.saved()
    page.keys("Control+z")
    page.tab.wait_for_selector(".handle")

    page.step("rooms")
    page.tab.press("#room-add", "Enter")
    page.keys("Enter", "Escape")
    assert page.tab.is_hidden("#tool")
    page.tab.press("#room-add", "Enter")
    page.keys("Enter")
    for key in ("Shift+ArrowRight", "Shift+ArrowUp"):
        page.keys(key)
        page.tab.wait_for_selector(".leaflet-pan-anim", state="detached")
    page.keys("Enter", "Enter")
    page.type("Study")
    page.saved()
    file = folder / "rooms.geojson"
    file.write_text(file.read_text().replace("Study", "<i>Den"))
    page.tab.wait_for_selector("#room-list :text('<i>Den')")


def test_a_phone_places_heard_receivers_walks_and_calibrates(open_page, folder, tmp_path, plan_png):
    with ExitStack() as stack:
        broker = stack.enter_context(Broker(tmp_path)).start()
        address, receivers = f"127.0.0.1:{broker.port}", broker.client()
        command = [
            sys.executable,
            "-m",
            "kviff_ros.cli.main",
            "setup",
            folder,
            "--mqtt",
            address,
            "--set",
            "web.port=0",
        ]
        process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        stack.callback(process.communicate, timeout=TIMEOUT)
        stack.callback(process.send_signal, signal.SIGINT)
        page = open_page(process.stdout.readline().split()[-1], PHONE)
        random = np.random.default_rng(0)

        def level(receiver, place):
            return -55 - 22 * math.log10(math.hypot(math.dist(RECEIVERS[receiver], place), 1)) + random.normal(0, 2)

        def hear(place):
            for name in RECEIVERS:
                for tag in ("keys", "neighbour"):
                    receivers.hear(tag, name, level(name, place))

        page.load(plan_png, "12", (50 * 15 / 1300, 5), (1250 * 15 / 1300, 5))
        page.step("receivers")
        until(lambda: hear((3, 3)) or page.tab.locator("#heard li").count() == 4)
        page.swipe(page.middle("#heard [title=bed] .name"), page.pixel(11, 2))
        page.swipe(page.middle(".handle[title=bed]"), page.pixel(*RECEIVERS["bed"]))
        for name in ("hall", "kitchen", "living_room"):
            page.tab.tap(f"#heard [title={name}]")
            page.tab.touchscreen.tap(*page.pixel(*RECEIVERS[name]))
        page.saved()
        assert places(folder) == RECEIVERS
        page.step("rooms")
        page.tab.tap("#room-add")
        for corner in ((0.5, 0.5), (6.5, 6)):
            page.tab.touchscreen.tap(*page.pixel(*corner))
        page.tab.tap("#done")

        page.step("walk")
        page.tab.select_option("#tag", "keys")
        for button in ("#here", "#in-room"):
            page.tab.touchscreen.tap(*page.pixel(3, 3))
            page.tab.tap(button)
            page.saved()
            until(lambda: hear((3, 3)) or rows(folder / "readings.csv"))
            page.tab.reload()  # The stop goes on.
            page.tab.tap("#stop-end")
            page.saved()
        here, in_room = rows(folder / "stops.csv")
        assert (float(here["x"]), float(here["y"])) == pytest.approx((3, 3), abs=0.08)
        assert (in_room["target"], in_room["x"], in_room["room"]) == ("keys", "", "Room 1")
        assert {row["tag"] for row in rows(folder / "readings.csv")} == {"keys"}
        assert float(here["start"]) <= float(rows(folder / "readings.csv")[0]["time"]) <= float(here["end"])

        # An earlier walk, which would take minutes.
        with (folder / "stops.csv").open("a") as stops, (folder / "readings.csv").open("a") as readings:
            for number, place in enumerate((x, y) for x in (2, 6.5, 11) for y in (2, 5, 8)):
                start = time.time() - 900 + 40 * number
                stops.write(f"{start},{start + 30},keys,{place[0]},{place[1]},\n")
                readings.writelines(
                    f"{start + t},{r},keys,{level(r, place)}\n" for t in range(0, 30, 2) for r in RECEIVERS
                )
        page.tab.wait_for_selector("#stop-count:text('11')")
        page.tab.tap("#calibrate")
        page.tab.wait_for_selector("#findings li")
        assert "Expect an error" in page.tab.text_content("#findings")
        assert page.tab.is_visible("#legend")
        # A larger exponent, offset and height can give much the same law, so it is judged by its fall from 2 to 10 m.
        fitted = load_parameters(folder / "params.yaml")
        distances = np.hypot([2, 10], np.mean(fitted.sensors.z or 0) - fitted.targets.height) + fitted.signal.offset
        fall = 10 * fitted.signal.exponent * np.log10(distances[1] / distances[0])
        assert fall == pytest.approx(22 * math.log10(math.hypot(10, 1) / math.hypot(2, 1)), rel=0.25)
        page.step("run")
        assert shlex.split(page.tab.text_content("#command"))[1:] == [
            *("live", "--params", str(folder / "params.yaml"), "--mqtt", address, "--web")
        ]
        assert page.tab.text_content("#missing") == ""
        assert page.tab.evaluate("document.documentElement.scrollWidth") == 390
        assert receivers.messages == []
        page.tab.close()
    assert process.returncode == 0
