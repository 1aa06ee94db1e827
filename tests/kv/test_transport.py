"""What a proxy, or a server in trouble, may answer."""

import threading

import pytest

from sidecar.config.model import KvSourceConfig
from sidecar.sources.kv.source import KvSource
from tests.kv.stand_in import stand_in

TOKEN = "s.made-up-token"


def refresh(addr, **settings):
    config = KvSourceConfig("team", addr, token_secret="token", **settings)
    return KvSource(config, TOKEN.encode(), print, strict=False).refresh()


@pytest.mark.parametrize("start", [b"HTTP/1.1 200 OK\r\nX-Slow: ", b"HTTP/1.1 200 OK\r\n\r\n"])
def test_an_answer_that_trickles_for_ever_meets_the_deadline(start):
    done = threading.Event()

    def trickle(request):
        request.wfile.write(start)
        while not done.wait(0.02):
            request.wfile.write(b" ")

    with stand_in(trickle) as addr:
        listing = refresh(addr, timeout=0.3)
        done.set()
    assert "did not answer within 0.3 s" in listing.problem["message"]


@pytest.mark.parametrize(
    ("status", "body"),
    [
        (404, b"<html>no such backend</html>"),
        (404, b"{}"),
        (200, b"<html>sign in</html>"),
        (200, b'{"data": {"keys": 1}}'),
        (200, b"[" * 100_000),
        (204, b""),
        (500, b'{"errors": ["cannot use s.made-up-token"]}'),
        (502, b"\xff"),
    ],
    ids=lambda value: str(value)[:20],
)
@pytest.mark.parametrize("paths", [(), ("db",)])
def test_a_strange_answer_is_an_outage_and_is_not_quoted(status, body, paths):
    def answer(request):
        if "/v1/secret/" in request.path:
            request.reply(status, body)
        else:
            request.reply(403, {"errors": ["permission denied"]})

    with stand_in(answer) as addr:
        listing = refresh(addr, paths=paths, timeout=20)
    assert listing.unsure == (list(paths) or [""])
    assert listing.problem["code"] == "SOURCE_DOWN"
    assert TOKEN not in str(listing.problem)


def test_a_rate_limit_that_never_lifts_is_an_outage():
    with stand_in(lambda request: request.reply(429, {"errors": ["rate limit quota exceeded"]})) as addr:
        listing = refresh(addr, timeout=0.5)
    assert (listing.unsure, listing.problem["code"]) == ([""], "SOURCE_DOWN")


def test_the_token_does_not_follow_a_redirect():
    seen = []
    with (
        stand_in(seen.append) as elsewhere,
        stand_in(lambda request: request.reply(307, b"", Location=elsewhere)) as addr,
    ):
        assert "redirects elsewhere" in refresh(addr, timeout=20).problem["message"]
    assert seen == []
