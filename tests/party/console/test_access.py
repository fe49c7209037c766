"""Nothing is shown or done without the link, and text from elsewhere stays text."""

import re
import socket
import threading
from contextlib import contextmanager
from http.client import HTTPConnection
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
import uvicorn

from pride_party.console.access import LINK_MINUTES, LINK_PATH, SESSION_HOURS, Access, Right
from pride_party.console.pages import console_app
from tests.consoles import MARKUP, asking_network, start_asking, wait_for_request
from tests.harness import assert_one_error, output_json, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with asking_network(tmp_path_factory.mktemp("console"), level=MARKUP) as network:
        yield network


@pytest.fixture
def waiting(network):
    run_id = start_asking(network, purpose=MARKUP, reference="=1+1", person=MARKUP)
    wait_for_request(network, "registry", run_id)
    yield run_id
    network.owner("clinic", "cancel_asked", run_id)


class Visitor:
    """A browser that keeps its cookie, of a console whose clock the test sets."""

    def __init__(self, access, port, clock):
        self.access, self.port, self.clock, self.cookie = access, port, clock, ""

    def open(self, path, form=None, method=None, **headers):
        connection = HTTPConnection("127.0.0.1", self.port)
        headers = {
            "Cookie": self.cookie,
            "Content-Type": "application/x-www-form-urlencoded",
        } | headers
        body = None if form is None else urlencode(form)
        connection.request(method or ("GET" if form is None else "POST"), path, body, headers)
        reply = connection.getresponse()
        reply.text = reply.read().decode()
        connection.close()
        self.cookie = (reply.getheader("Set-Cookie") or self.cookie).split(";")[0]
        return reply

    def sign_in(self, **options):
        return self.open(LINK_PATH + self.access.link_secret, **options)

    def approval(self):
        """The fields that the first request's button Approve would send."""
        hidden = re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', self.open("/").text)
        return dict(hidden) | {"decision": "approve"}


@contextmanager
def visiting(network, site="registry", rights=(Right.APPROVE,)):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port, clock = listener.getsockname()[1], SimpleNamespace(now=1.0)
        access = Access("Ruth", rights, "http", [f"127.0.0.1:{port}"], "key", lambda: clock.now)
        app = console_app(network.path(site), access)
        server = uvicorn.Server(uvicorn.Config(app, log_level="error", ws="none"))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            yield Visitor(access, port, clock)
        finally:
            server.should_exit = True
            thread.join()


@pytest.fixture
def visitor(network):
    with visiting(network) as visitor:
        yield visitor


def still_waits(network, run_id):
    return any(r.request and r.plan.run_id == run_id for r in network.owner("registry", "runs"))


def test_no_route_answers_without_the_link(network, visitor, waiting):
    form = {"form_secret": visitor.access.form_secret, "decision": "approve"}
    routes = console_app(network.path("registry"), visitor.access).routes
    assert len(routes) > 10
    for route in routes:
        path = route.path.format(run_id=waiting, table="effects")
        for cookie in ("", "key=guess", f"key={visitor.access.link_secret}", "key=é"):
            reply = visitor.open(path, form if "POST" in route.methods else None, Cookie=cookie)
            assert (reply.status, "registry" in reply.text) == (403, False)
    assert still_waits(network, waiting)


def test_a_link_works_once(visitor):
    assert visitor.open(LINK_PATH + "guess").status == 403
    assert visitor.sign_in(method="HEAD").status == 403
    first = visitor.sign_in()
    assert (first.status, first.getheader("Location")) == (303, "/")
    assert {"httponly", "samesite=strict"} <= {*first.getheader("Set-Cookie").lower().split("; ")}
    page = visitor.open("/")
    assert page.status == 200
    assert "default-src 'none'" in page.getheader("Content-Security-Policy")
    second = visitor.sign_in(Cookie="")
    assert (second.status, second.getheader("Set-Cookie")) == (403, None)


def test_an_old_link_does_not_work(visitor):
    visitor.clock.now += 60 * LINK_MINUTES
    assert (visitor.sign_in().status, visitor.open("/").status) == (403, 403)


@pytest.mark.parametrize("signs_out", [False, True])
def test_a_session_ends(visitor, signs_out):
    visitor.sign_in()
    visitor.clock.now += 3600 * SESSION_HOURS - 1
    assert visitor.open("/budget").status == 200
    if signs_out:
        visitor.open("/sign-out", {"form_secret": visitor.access.form_secret})
    else:
        visitor.clock.now += 1
    assert visitor.open("/budget").status == 403


def test_another_host_neither_sees_a_page_nor_uses_up_the_link(visitor):
    assert visitor.sign_in(Host=f"rebound.example:{visitor.port}").status == 400
    assert visitor.sign_in().status == 303
    reply = visitor.open("/audit", Host=f"rebound.example:{visitor.port}")
    assert (reply.status, "registry" in reply.text) == (400, False)


def test_only_the_consoles_own_form_decides(network, visitor, waiting):
    visitor.sign_in()
    form, path = visitor.approval(), f"/runs/{waiting}/decide"
    for origin in ("http://elsewhere.example", "null", f"http://127.0.0.1:{visitor.port + 1}"):
        assert visitor.open(path, form, Origin=origin).status == 403
    assert visitor.open(path, form | {"form_secret": ""}).status == 403
    assert visitor.open(f"{path}?{urlencode(form)}").status == 405
    assert "has changed" in visitor.open(path, form | {"plan": "another"}).text
    assert "give a reason" in visitor.open(path, form | {"decision": "decline"}).text
    assert "takes 1,000" in visitor.open(path, form | {"reason": "x" * 1001}).text
    assert still_waits(network, waiting)
    assert visitor.open(path, form, Origin=f"http://127.0.0.1:{visitor.port}").status == 303
    assert not still_waits(network, waiting)


def test_a_link_grants_only_its_own_right(network, visitor, waiting):
    visitor.sign_in()
    form = visitor.approval()
    assert visitor.open("/ask").status == visitor.open("/ask", form).status == 403
    assert visitor.open(f"/runs/{waiting}/cancel", form).status == 403
    with visiting(network, rights=[Right.ASK]) as asker:
        asker.sign_in()
        form["form_secret"] = asker.access.form_secret
        assert "--may approve" in asker.open(f"/runs/{waiting}/decide", form).text
    assert still_waits(network, waiting)


def test_markup_stays_text_in_pages_and_downloads(network, visitor, waiting):
    done = start_asking(network, "free", purpose=MARKUP)
    wait_until(lambda: network.owner("clinic", "status", done).state > 1)
    visitor.sign_in()
    pages = [
        visitor.open(p) for p in ("/", "/budget", "/audit", f"/runs/{waiting}", f"/runs/{done}")
    ]
    with visiting(network, "clinic") as holder:
        holder.sign_in()
        pages += [holder.open(f"/runs/{done}/report"), holder.open("/runs/%3Cscript%3E")]
    for page in pages:
        assert "&lt;script&gt;" in page.text
        assert "<script" not in page.text
    download = visitor.open("/audit.csv")
    assert download.getheader("Content-Disposition").startswith("attachment")
    assert ",'=1+1," in download.text


def test_the_download_is_what_the_terminal_exports(network, visitor, waiting, tmp_path):
    visitor.sign_in()
    exported = network.command("registry", "audit", "--json", "--out", tmp_path / "log.csv")
    assert visitor.open("/audit.csv").text == (tmp_path / "log.csv").read_text()
    assert output_json(exported)["entries"][-1]["purpose"] == MARKUP


def test_another_address_needs_a_certificate_and_the_setting(network, tmp_path):
    options = ("console", "--user", "Ruth", "--listen", "0.0.0.0:0")
    assert_one_error(network.command("registry", *options), 2, "allow_remote_owner")
    files = ("--certificate", tmp_path / "c.pem", "--key", tmp_path / "k.pem")
    assert_one_error(network.command("registry", *options, *files), 2, "allow_remote_owner")
    assert_one_error(network.command("registry", *options[:3], *files), 2, "Cannot serve")
