"""The page in a real headless Chromium, fed over real DDS."""

import array

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from live_support import TIMEOUT, TrackerTopics, chromium
from nav_msgs.msg import OccupancyGrid
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from kviff_ros.nodes.common.grids import LATCHED
from kviff_ros.nodes.common.messages import particle_cloud
from kviff_ros.nodes.web.node import WebNode

SITE = {"sensors.ids": ["hall", "<i>attic"], "sensors.x": [0, 20], "sensors.y": [0, 20], "area": [0, 0, 20, 20]}
BLUE, WHITE, WALL, NOTHING = [0, 114, 178, 255], [255] * 4, [192, 200, 213, 255], [0] * 4


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


class Page:
    """A node and a tab that shows it. Whatever the tab loads from elsewhere, or complains of, is in `oddities`."""

    def __init__(self, graph, browser):
        self.graph, self.node, self.oddities = graph, graph.start(WebNode, {"web.port": 0, **SITE}), []
        self.tracker = TrackerTopics(graph)
        self.tab = graph.enter_context(browser.new_page(viewport={"width": 1000, "height": 700}))
        self.tab.set_default_timeout(1000 * TIMEOUT)
        for event in ("pageerror", "console", "dialog"):
            self.tab.on(event, lambda oddity: self.oddities.append(oddity))
        self.tab.on("request", lambda request: request.url.startswith(self.node.url) or self.oddities.append(request))
        self.tab.goto(self.node.url)

    def ask(self, expression):
        return self.tab.evaluate(f"import('./page.js').then(({{ model, map }}) => {expression})")

    def until(self, expression):
        self.graph.until(lambda: self.ask(expression))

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
    particles.publish(particle_cloud(Header(), np.array([0]), np.array([[(15.0, 3.0)]]), 0.0))
    for step, x in enumerate((2, 6, 10)):
        page.tracker.targets(["keys"], [(x, 12)], time=step, covariance=((2.5, 2), (2, 2.5)), rooms=["hall"])
        page.until(f"model.targets.get(0)?.x === {x}")
    page.tab.reload()  # A page that is opened later gets the trail too.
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
    values = [KeyValue(key="faulty sensors", value="<i>attic"), KeyValue(key="last unknown sensor", value="<i>porch")]
    status = DiagnosticStatus(level=DiagnosticStatus.WARN, message="unknown sensor", values=values)
    status.name = graph.name("kviff_tracker: tracking")[1:]
    diagnostics = graph.publisher(DiagnosticArray, "/diagnostics")
    graph.until(
        lambda: diagnostics.publish(DiagnosticArray(status=[status])) or "porch" in page.tab.inner_text("aside")
    )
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
    graph.listener.executor.remove_node(page.node)
    page.node.destroy_node()
    graph.until(lambda: page.tab.text_content("#link") == "offline")
    graph.start(WebNode, {"web.port": page.node.url.rstrip("/").rpartition(":")[2], "web.title": "<b>Works"})
    graph.until(lambda: page.tracker.targets(["cat"], [(1, 1)]) or page.names() == ["cat"])
    assert page.tab.title() == "<b>Works"
    page.oddities.clear()  # The browser has logged the requests that failed.


def test_the_node_only_listens(graph):
    node = graph.start(WebNode, {"web.port": 0})
    assert node.url.startswith("http://127.0.0.1:")
    assert {publisher.topic_name for publisher in node.publishers} <= {"/parameter_events", "/rosout"}
    assert list(node.clients) == []
    assert node.get_parameter("web.host").value == "127.0.0.1"
