import io
import json
import urllib.error
import urllib.request
from contextlib import closing

import pytest
from PIL import Image, ImageDraw

from kviff_ros.editor.folder import Folder
from kviff_ros.editor.page import SetupPage

WEB = {"web.host": "127.0.0.1", "web.port": 0, "web.names": ()}


class Client:
    """Asks as the page does."""

    def __init__(self, url):
        self.base, _, self.token = url.partition("?token=")
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(self, path, body=None, **headers):
        request = urllib.request.Request(self.base + path, body, {"X-Token": self.token} | headers)
        try:
            with self._opener.open(request) as answer:
                return answer.status, answer.read()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read()

    def get(self, path="site.json"):
        return json.loads(self.ask(path)[1])

    def edit(self, change):
        held = self.get()
        change(held["site"])
        return self.ask("site", json.dumps(held).encode())


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "site").mkdir()
    return tmp_path / "site"


@pytest.fixture
def served(folder):
    with closing(SetupPage(Folder(folder), WEB, None)) as page:
        yield page


@pytest.fixture
def client(served):
    return Client(served.server.url)


@pytest.fixture(scope="session")
def plan_png():
    """A house of 1,200 × 900 pixels in a margin of 50, with labels and a door's arc."""
    image, file = Image.new("RGB", (1300, 1000), "white"), io.BytesIO()
    pen = ImageDraw.Draw(image)
    for box, name in {
        (50, 50, 650, 950): "LIVING",
        (650, 50, 1250, 500): "KITCHEN",
        (650, 500, 1250, 950): "BED",
    }.items():
        pen.rectangle(box, outline="black", width=8)
        pen.text((box[0] + 250, box[1] + 200), name, fill="black")
    pen.arc((560, 200, 740, 380), 0, 90, "black", 2)
    image.save(file, "PNG")
    return file.getvalue()
