import http.client
from contextlib import closing

import pytest

from kviff_ros.core.errors import InputError
from kviff_ros.nodes.web.server import MOST_CONNECTIONS, Server, static_routes


@pytest.fixture(scope="module")
def port():
    routes = static_routes() | {"/state.json": lambda query: b"secret" + query.encode()}
    with closing(Server("127.0.0.1", 0, ["Tracker.Example"], routes)) as server:
        assert server.private
        yield server.server_address[1]


def ask(port, path="/state.json", method="GET", **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request(method, path, headers={name.replace("_", "-"): value for name, value in headers.items()})
        answer = connection.getresponse()
        return answer.status, answer.read(), answer.headers


@pytest.mark.parametrize("host", ["localhost:9", "LOCALHOST.", "127.0.0.1:9", "[::1]:9", "tracker.example"])
def test_its_own_names_are_served(port, host):
    status, body, headers = ask(port, "/state.json?1", Host=host, Origin=f"http://{host}", Sec_Fetch_Site="same-origin")
    assert (status, body) == (200, b"secret1")
    assert "default-src 'self'" in headers["Content-Security-Policy"]
    assert "Access-Control-Allow-Origin" not in headers


@pytest.mark.parametrize(
    "headers",
    [
        *({"Host": host} for host in ("other.example", "localhost.other.example", "127.0.0.1.other.example", "", "[")),
        *({"Origin": origin} for origin in ("http://other.example", "null", "http://127.0.0.1:9")),
        *({"Sec_Fetch_Site": site} for site in ("cross-site", "same-site")),
    ],
)
def test_other_sites_are_refused(port, headers):
    status, body, _ = ask(port, **headers)
    assert status == 403
    assert b"secret" not in body


def test_another_site_may_link_to_the_page(port):
    assert ask(port, "/", Sec_Fetch_Site="cross-site")[0] == 200


def test_only_its_routes_can_be_read_and_nothing_written(port):
    assert {ask(port, path)[0] for path in ("/../server.py", "/%2e%2e/server.py", "/static/", "/node.py")} == {404}
    assert {ask(port, method=method)[0] for method in ("POST", "PUT", "DELETE", "OPTIONS")} == {501}
    assert ask(port, method="HEAD")[:2] == (200, b"")


def test_a_closed_connection_frees_its_place(port):
    assert {ask(port)[0] for _ in range(MOST_CONNECTIONS + 10)} == {200}


def test_a_port_in_use_is_named(port):
    with pytest.raises(InputError, match=f"port {port}: Address already in use; choose another web.port: --set"):
        Server("127.0.0.1", port, [], {})
