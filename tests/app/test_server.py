"""The guards of the server. Every request goes to a server that these tests start."""

from http.client import HTTPConnection
from urllib.parse import urlsplit

import psutil
import pytest
from playwright.sync_api import expect

from pcrbayes.app.server import routes
from pcrbayes.project.state import MOST_BYTES
from pcrbayes.project.storage import MOST_PROJECT_BYTES
from tests.app.serving import give, served, visit

pytestmark = pytest.mark.xdist_group("app")

SOCKET = {"Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Version": "13"}
SOCKET["Sec-WebSocket-Key"] = "MDEyMzQ1Njc4OWFiY2RlZg=="
OURS = [(x.path.replace("{name:path}", "fit.nc"), min(x.methods), {}) for x in routes(None)]
SHINYS = [("/", "GET", {}), ("/static/map.js", "GET", {}), ("/websocket/", "GET", SOCKET)]


def status(address, path, method="GET", body=None, **headers):
    connection = HTTPConnection(urlsplit(address).netloc, timeout=60)
    try:
        connection.request(method, path, body, headers)
        return connection.getresponse().status
    finally:
        connection.close()


@pytest.mark.parametrize(("path", "method", "headers"), OURS + SHINYS)
def test_every_route_needs_the_token_and_this_origin(server, path, method, headers):
    address = server.address
    signed = f"{path}?{urlsplit(address).query}"
    assert status(address, signed, method, **headers) in (101, 200, 204, 404, 422)
    assert status(address, path, method, **headers) == 403
    assert status(address, f"{path}?token=wrong", method, **headers) == 403
    assert status(address, signed, method, **headers, Origin="http://elsewhere.invalid") == 403
    assert status(address, signed, method, **headers, Host="elsewhere.invalid") == 403


def test_the_server_listens_on_the_loopback_address_alone(server):
    sockets = psutil.Process(server.process.pid).net_connections()
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


def test_a_browser_without_the_token_is_told_what_to_open(browser, server):
    page = browser.new_page()
    page.goto(server.address.partition("?")[0])
    expect(page.locator("body")).to_contain_text("with its token")
    page.close()


def test_what_is_sent_is_limited_in_size(server):
    address, token = server.address, urlsplit(server.address).query
    path = f"/upload?{token}&name=../../escape.csv&drop="
    assert status(address, f"{path}1", "POST", b"sample,ct\na,30\n") == 204
    assert status(address, f"{path}1", "POST", bytes(MOST_BYTES)) == 413
    project = f"/upload?{token}&name=large.pcrbayes&drop=2"
    assert status(address, project, "POST", bytes(MOST_PROJECT_BYTES + 1)) == 413
    assert status(address, f"/picture?{token}", "POST", bytes(1_000_001)) == 413
    assert status(address, f"/picture?{token}", "POST", b'{"plate": 1}') == 422
    assert list(server.folder.rglob("*.csv")) == []


def test_a_damaged_project_is_refused(browser, server):
    page = browser.new_page()
    visit(page, server.address)
    give(page, {"kept.csv": b"sample,ct\na,30\n"})
    give(page, {"study.pcrbayes": b"PK\x03\x04 cut short"})
    expect(page.locator("#notices")).to_contain_text("study.pcrbayes is damaged")
    expect(page.locator("[data-file='kept.csv']")).to_be_visible()
    page.close()


@pytest.mark.slow
def test_a_stopped_command_leaves_only_projects(browser, tmp_path):
    page = browser.new_page()
    with served(tmp_path) as server:
        visit(page, server.address)
        give(page, {"run.csv": b"sample,ct\na,30\n"})
        workers = psutil.Process(server.process.pid).children()
    expect(page.locator("#stopped")).to_be_visible()
    page.close()
    assert not psutil.wait_procs(workers, timeout=10)[1]
    assert list((tmp_path / "temporary").iterdir()) == []
    assert len(list(tmp_path.glob("projects/*/project.json"))) == 1
