"""The page in a real headless Chromium, fed over real DDS."""

import array
import json
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from live_support import TIMEOUT, TrackerTopics, chromium, table
from nav_msgs.msg import OccupancyGrid
from PIL import Image
from ros_support import stamp
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from kviff_ros.nodes.common.messages import LATCHED, drawable_sensors, encode_targets, particle_cloud
from kviff_ros.nodes.web import node as web
from kviff_ros.nodes.web.node import WebNode

SITE = {"sensors.ids": ["hall", "<i>attic"], "sensors.x": [0, 20], "sensors.y": [0, 20], "area": [0, 0, 20, 20]}
DESKTOP = {"viewport": {"width": 1000, "height": 700}}
PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True}
BLUE, WHITE, WALL, NOTHING = [0, 114, 178, 255], [255] * 4, [192, 200, 213, 255], [0] * 4


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


class Page:
    """A node and a tab that shows it. Whatever the tab loads from elsewhere, or complains of, is in `oddities`."""

    def __init__(self, graph, browser, size=DESKTOP, site=SITE):
        self.graph, self.node, self.oddities = graph, graph.start(WebNode, {"web.port": 0, **site}), []
        self.tab = graph.enter_context(browser.new_page(**size))
        self.tab.set_default_timeout(1000 * TIMEOUT)
        for event in ("pageerror", "console", "dialog"):
            self.tab.on(event, lambda oddity: self.oddities.append(oddity))
        self.tab.on("request", lambda request: request.url.startswith(self.node.url) or self.oddities.append(request))
        self.tab.goto(self.node.url)
        self.tracker = TrackerTopics(graph)

    def ask(self, expression):
        return self.tab.evaluate(f"import('./page.js').then(({{ model, map }}) => {expression})")

    def until(self, expression):
        self.graph.until(lambda: self.ask(expression))

    def report(self, message, values, until):
        """Repeat the tracker's diagnostics until the panel holds a text."""
        status = DiagnosticStatus(level=DiagnosticStatus.WARN, message=message)
        status.name = self.graph.name("kviff_tracker: tracking")[1:]
        status.values = [KeyValue(key=key, value=value) for key, value in values.items()]
        publish = self.graph.publisher(DiagnosticArray, "/diagnostics").publish
        self.graph.until(lambda: publish(DiagnosticArray(status=[status])) or until in self.tab.inner_text("aside"))

    def names(self):
        return self.tab.locator("#targets .name").all_text_contents()

    def pixel(self, x, y):
        point = self.ask(f"map.latLngToContainerPoint([{y}, {x}])")
        return point["x"], point["y"]

    def colour(self, canvas, x, y):
        """What a copy of the canvas has at a place of the site."""
        left, top = self.pixel(x, y)
        copy = "const copy = new OffscreenCanvas(1, 1).getContext('2d')"
        draw = f"copy.drawImage(document.getElementById('{canvas}'), {-left}, {-top})"
        return self.ask(f"{{ {copy}; {draw}; return [...copy.getImageData(0, 0, 1, 1).data]; }}")

    def click(self, x, y):
        self.tab.locator("#map").click(position=dict(zip("xy", self.pixel(x, y), strict=True)))


@pytest.fixture
def page(graph, browser):
    page = Page(graph, browser)
    yield page
    assert page.oddities == []


def test_a_target_is_drawn_where_it_is_with_its_trail_ellipse_and_particles(graph, page):
    particles = graph.publisher(PointCloud2, "kviff_tracker/particles")
    for step, x in enumerate((2, 6, 10)):
        particles.publish(particle_cloud(Header(stamp=stamp(step)), np.array([0]), np.array([[(x + 5, 3.0)]]), 0.0))
        page.tracker.targets(["keys"], [(x, 12)], time=step, covariance=((2.5, 2), (2, 2.5)), rooms=["hall"])
        page.until(f"model.targets.get(0)?.x === {x}")
    page.tab.reload()  # The trail outlasts a reload.
    page.until("model.drawn.particles === 1 && model.drawn.names[0] === 'keys'")
    assert page.colour("scene", 10, 12) == BLUE
    assert [page.colour("scene", *place)[3] > 0 for place in ((3, 12), (15, 3), (13, 15), (13, 9))] == [1, 1, 1, 0]
    page.click(10, 12)
    assert page.tab.locator("#chosen dd").all_text_contents()[:4] == ["10.00, 12.00", "5.19 m", "0.0 m/s", "hall"]
    page.tab.uncheck("[name=ellipses]")
    page.until("model.drawn.ellipses === 0")
    assert page.colour("scene", 13, 15) == NOTHING
    page.tracker.targets([], [])
    graph.until(lambda: not page.names())
    assert page.tab.is_hidden("#chosen")


def test_the_floor_plan_lies_as_its_origin_says_and_the_view_can_be_moved(graph, page):
    grid = OccupancyGrid(data=array.array("b", [0, 0, 100, 0, -1, 0]))
    grid.info.width, grid.info.height, grid.info.resolution = 3, 2, 5.0
    pose = grid.info.origin  # A quarter turn: columns run north and rows west.
    pose.position.x, pose.position.y, pose.orientation.z, pose.orientation.w = 16.0, 1.0, 0.5**0.5, 0.5**0.5
    graph.node.create_publisher(OccupancyGrid, graph.name("kviff_tracker/floor"), LATCHED).publish(grid)
    graph.until(lambda: page.colour("ground", 13.4, 13.4) == WALL)
    assert [page.colour("ground", *place) for place in ((13.4, 3.4), (8.6, 8.6))] == [WHITE, NOTHING]
    fitted, zoom = page.pixel(13.4, 13.4), page.ask("map.getZoom()")
    page.tab.mouse.move(700, 300)
    page.tab.mouse.wheel(0, -120)
    page.until(f"map.getZoom() > {zoom}")
    zoomed = page.pixel(13.4, 13.4)
    page.tab.mouse.down()
    page.tab.mouse.move(660, 330)
    page.tab.mouse.up()
    graph.until(lambda: page.pixel(13.4, 13.4) != zoomed and page.colour("ground", 13.4, 13.4) == WALL)
    page.tab.click("#fit")
    graph.until(lambda: page.pixel(13.4, 13.4) == fitted)


def test_a_thousand_tags_are_all_drawn_and_a_search_finds_one(graph, page):
    names = [f"Tag-{number}" for number in range(1000)]
    page.tracker.targets(names, np.random.default_rng(0).uniform(1, 19, (1000, 2)))
    page.until("model.drawn.targets === 1000")
    assert page.names() == names
    assert page.ask("model.drawn.ellipses") == 0
    assert page.tab.is_visible("#hint")
    page.tab.fill("#search", "tag-99")
    assert page.names() == ["Tag-99", *names[990:]]
    assert page.tab.text_content("#count") == "11 of 1,000"
    page.until("model.drawn.ellipses === 11")
    page.tab.press("#search", "Enter")
    assert page.tab.text_content("#chosen h3") == "Tag-99"


def test_names_stay_text_and_the_sensors_health_is_shown(graph, page):
    names = ["</script><script>alert(1)</script>", "<img src=x onerror=alert(1)>", "__proto__", "W" * 256, "\u202eyek"]
    page.tracker.targets(names, [(3 * number + 2, 5) for number in range(5)], rooms=["<i>hall"] * 5)
    page.report("unknown sensor", {"faulty sensors": "<i>attic", "last unknown sensor": "<i>porch"}, "porch")
    page.until("model.drawn.targets === 5")
    assert set(page.names()) == {*names[:4], "\ufffdyek"}
    page.click(5, 5)
    assert page.tab.text_content("#chosen h3") == names[1]
    assert page.tab.locator("#sensors li").all_text_contents() == ["<i>atticfaulty", "hallwaiting"]
    assert page.tab.locator("body script, body i, body img[src=x]").count() == 0
    assert page.tab.evaluate("document.documentElement.scrollWidth") == 1000


def test_the_page_says_when_the_node_has_gone_and_goes_on_with_the_next(graph, page):
    page.tracker.targets(["keys"], [(1, 1)])
    graph.until(page.names)
    page.tab.click("#targets button")
    graph.listener.executor.remove_node(page.node)
    page.node.destroy_node()
    graph.until(lambda: page.tab.text_content("#link") == "offline")
    assert page.tab.text_content("#sensor-count") == "not known"
    page.ask("{ model.now += 9.9; }")
    page.tab.wait_for_selector("#chosen :text('10 s ago')")
    graph.start(WebNode, {"web.port": page.node.url.rstrip("/").rpartition(":")[2], "web.title": "<b>Works"})
    graph.until(lambda: page.tracker.targets(["cat", "keys"], [(1, 1), (2, 2)]) or page.names() == ["cat", "keys"])
    assert page.tab.text_content("#chosen h3") == "keys"
    assert page.tab.title() == "<b>Works"
    page.oddities.clear()  # The browser has logged the requests that failed.


def test_a_close_up_holds_the_stages_of_the_dot_s_own_update_at_the_magnification_it_names(graph, page):
    tiny = ((1e-4, 0), (0, 1e-4))
    page.tracker.targets(None, [(5, 5)], time=1, covariance=tiny)
    offsets = {"predicted": (-0.3, 0), "kalman": (0, 0.015), "particles": (0.01, 0)}
    publishers = {stage: graph.publisher(PointCloud2, f"kviff_tracker/{stage}") for stage in offsets}
    page.tracker.targets(None, [(10, 10)], time=2, covariance=tiny)
    for count, (stage, offset) in enumerate(offsets.items(), 8):
        for seconds, points in ((2, np.full((1, count, 2), np.add(offset, 10))), (3, np.zeros((1, 1, 2)))):
            publishers[stage].publish(particle_cloud(Header(stamp=stamp(seconds)), np.array([0]), points, 0.0))
    page.until("model.drawn.closeUps[1]?.updated === 10")
    wide, drawn = page.ask("model.drawn.closeUps")
    assert (wide["predicted"], wide["kalman"], drawn["kalman"]) == (8, 9, 9)
    assert wide["times"] < drawn["times"]
    assert page.tab.get_attribute("#lenses :last-child", "aria-label") == f"target 0, magnified {drawn['times']} times"
    across = f"canvas.width / 2 + 0.01 * {drawn['times']} * 2 ** map.getZoom()"
    pixel = f"[...canvas.getContext('2d').getImageData({across}, canvas.height / 2, 1, 1).data]"
    assert page.ask(f"[...document.querySelectorAll('#lenses canvas')].map((canvas) => {pixel})[1]") == pytest.approx(
        BLUE, abs=3
    )


def test_each_floor_shows_its_own_picture_and_tags_and_the_view_follows_the_chosen(graph, browser, tmp_path):
    picture = Image.new("RGB", (2, 2), "white")
    picture.putpixel((0, 0), (255, 0, 0))
    picture.resize((200, 200), Image.NEAREST).save(tmp_path / "up.png")
    (tmp_path / "up.yaml").write_text("image: up.png\nresolution: 0.1\norigin: [0, 0, 0]\n")
    floors = {"sensors.floor": ["down", "up"], "floor.pictures": [f"up={tmp_path / 'up.yaml'}"]}
    page = Page(graph, browser, site=SITE | floors)
    publisher = graph.publisher(PointCloud2, "kviff_tracker/targets")

    def publish(seconds, *floors):
        tags = table(["cat", "keys"], [(5, 5), (9, 9)], time=seconds)
        tags = replace(tags, floors=floors, inside=np.array([1.0, 0.2]))
        publisher.publish(encode_targets(Header(stamp=stamp(seconds)), tags, 0.0))

    publish(1, "up", "down")
    page.until("`${model.drawn.names}` === 'keys'")
    assert page.tab.locator("#targets .note").all_text_contents() == ["up", "outside"]
    page.tab.click("#floors [title=up]")
    page.until("`${model.drawn.names}` === 'cat'")
    assert [page.colour("ground", 4.3, y)[:3] for y in (14.3, 4.3)] == [[255, 0, 0], [255] * 3]
    page.tab.click("#targets [title=keys]")
    assert page.tab.locator("#chosen dd").all_text_contents()[3:5] == ["down", "20%"]
    publish(2, "up", "up")
    page.until("model.drawn.targets === 2")
    assert page.oddities == []


def test_on_a_phone_the_card_covers_nothing_and_long_names_can_be_told_apart(graph, browser):
    page = Page(graph, browser, PHONE)
    names = [f"iBeacon:e5ca1ade-f007-ba11-0000-000000000000-100-{number}" for number in range(70)]
    places = np.random.default_rng(0).uniform(1, 15, (70, 2))
    places[0] = 18, 2
    page.tracker.targets(names, places, rooms=[f"The second floor's meeting room {n}" for n in range(70)])
    page.until("model.drawn.crowded")
    page.tab.touchscreen.tap(*page.pixel(18, 2))
    page.tab.wait_for_selector("#hint", state="hidden")
    card, picture = (page.tab.locator(part).bounding_box() for part in ("#chosen", "#map"))
    assert picture["height"] <= card["y"] <= 844 - card["height"] + 1
    assert page.tab.text_content("#chosen h3") == names[0]
    x, y = (float(word) for word in page.tab.inner_text("#pointer").replace(",", "").split()[1::2])
    assert (x, y) == pytest.approx((18, 2), abs=0.1)
    page.tab.tap("#close")
    assert page.tab.is_hidden("#chosen")
    for part in (".name", ".note"):
        end, whole = (
            page.tab.locator(f"#targets {part}{inner}").first.bounding_box() for inner in (" :last-child", "")
        )
        assert end["x"] + end["width"] <= whole["x"] + whole["width"] + 1 <= 391
    assert page.oddities == []


def test_the_keyboard_has_the_usual_habits_and_each_warning_its_line(graph, page):
    page.tracker.targets(["car keys", "keys", *map(str, range(200))], [(3, 3)] * 202)
    graph.until(page.names)
    assert "compiles" in page.tab.inner_text("#problems")
    for key in ["Tab", *"keys", "Enter"]:
        page.tab.keyboard.press(key)
    assert page.tab.text_content("#chosen h3") == "keys"
    for key in ["Escape", "Escape", "Tab", "ArrowDown", "Enter"]:
        page.tab.keyboard.press(key)
    assert page.tab.text_content("#chosen h3") == "1"
    for key in ["Tab", "Tab", "End"]:
        page.tab.keyboard.press(key)
    message = "no readings: nothing publishes it; check the name; faulty sensors: hall; bad stamp"
    page.report(message, {"faulty sensors": "hall", "last bad stamp": "it is 0"}, "it is 0")
    lines = ["no readings: nothing publishes it; check the name", "faulty sensors: hall", "bad stamp: it is 0"]
    assert [line.partition(" ")[2] for line in page.tab.locator("#problems li").all_text_contents()] == lines
    assert page.tab.get_attribute("#sensors li:first-child :focus", "title") == "hall"
    page.tab.keyboard.press("Tab")
    assert page.tab.evaluate("document.activeElement.id") == "map"
    assert page.tab.inner_text("#pointer").startswith("x ")


def test_a_page_that_is_opened_after_the_receivers_have_stopped_shows_that(graph, page):
    then = time.time() - 45
    page.tracker.targets(["keys"], [(1, 1)], time=then)
    heard = drawable_sensors(Header(stamp=stamp(then)), np.array([(0, 0, 0, -60.0)]), ["hall"])
    graph.publisher(PointCloud2, "kviff_tracker/sensor_points").publish(heard)
    page.until("model.quiet && model.count")
    assert page.tab.text_content("#targets .note").endswith("ago")
    assert page.tab.locator("#sensors .note").all_text_contents() == ["silent"] * 2


def test_the_node_only_listens_and_only_while_it_is_asked(graph, monkeypatch):
    monkeypatch.setattr(web, "LINGER", 0.3)
    monkeypatch.setattr(web, "FIRST_WAIT", 0.0)
    node = graph.start(WebNode, {"web.port": 0})

    def topics(query=None):
        if query is not None:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                f"{node.url}state.json?{query}"
            ) as got:
                assert json.load(got)["count"] == 0
        return {each.topic_name.rpartition("/")[2] for each in node.subscriptions}

    assert topics() == {"floor"}
    graph.until(lambda: topics("") == {"floor", "targets", "sensor_points", "diagnostics"})
    graph.until(lambda: topics("&particles&stages=0") > {"particles", "predicted", "kalman"})
    graph.until(lambda: topics() == {"floor"})
    assert node.url.startswith("http://127.0.0.1:")
    assert {publisher.topic_name for publisher in node.publishers} <= {"/parameter_events", "/rosout"}
    assert list(node.clients) == []
    assert node.get_parameter("web.host").value == "127.0.0.1"


def test_a_program_that_asks_once_gets_the_targets(graph):
    node = graph.start(WebNode, {"web.port": 0})
    publisher = graph.publisher(PointCloud2, "kviff_tracker/targets", wait=False)
    cloud = encode_targets(Header(stamp=stamp(100)), table(["keys"], [(1, 1)]), 0.0)
    with ThreadPoolExecutor() as pool:
        asked = pool.submit(urllib.request.build_opener(urllib.request.ProxyHandler({})).open, f"{node.url}state.json")
        graph.until(lambda: publisher.publish(cloud) or asked.done())
    with asked.result() as answer:
        assert json.load(answer)["targets"]["name"] == ["keys"]
