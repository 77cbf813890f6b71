"""Listing one level of a folder."""

import bisect

import pytest

from netfs.core.records import Entry, Page
from netfs.frontends.http.status.folders import PAGE, list_level
from support.fleet import store
from support.kinds import KINDS
from support.security import FULL, WEB, with_keys


class Million:
    """A reader of `names`, which counts what it is asked for."""

    def __init__(self, names):
        self.names, self.calls, self.entries = names, 0, 0

    async def list(self, prefix, after, limit):
        start = bisect.bisect(range(10**6), after, key=self.names)
        found = list(map(self.names, range(start, min(start + limit, 10**6))))
        self.calls, self.entries = self.calls + 1, self.entries + len(found)
        more = found[-1] if len(found) == limit else None
        return Page([Entry(name, 0, "x", 0) for name in found], more)


@pytest.mark.parametrize(
    ("in_each", "shown", "calls"), [(1, 100, 3), (1000, 100, 101), (250_000, 4, 5)]
)
async def test_a_page_of_a_million_files_takes_few_calls(in_each, shown, calls):
    reader = Million(lambda n: f"{n // in_each:07}/{n:07}")
    level = await list_level(reader, "", "", PAGE)
    assert level.folders == [f"{n:07}" for n in range(shown)]
    assert reader.calls <= calls
    assert reader.entries <= 900


async def test_a_page_ends_even_if_the_store_gives_only_empty_ones():
    class Deleted:
        async def list(self, prefix, after, limit):
            return Page([], after + "x")

    assert await list_level(Deleted(), "", "", 2) == ([], [], "xxx", False)


def pages(http, **query):
    after = ""
    while after is not None:
        answer = http.get("/api/v1/folders", params={**query, "after": after})
        page = answer.raise_for_status().json()
        yield from (f"{name}/" for name in page["folders"])
        yield from (file["name"] for file in page["assets"])
        after = page["next"]


@pytest.mark.parametrize("kind", [KINDS[0], *KINDS[2:]])
def test_pages_hold_each_item_once(start_server, configure, web, kind):
    server = start_server(kind=kind, http=True)
    names = ["a-b", "a/b/c", "a/d", "a/" + "\U0010ffff" * 63, "a0", "b/c"]
    store(configure(server).connect(), dict.fromkeys(names, b""))
    http = web(server)
    assert list(pages(http, limit=1)) == ["a-b", "a/", "a0", "b/"]
    assert list(pages(http, prefix="a/")) == ["a/b/", *names[2:4]]
    assert list(pages(http, prefix="a0")) == []


def test_only_what_the_caller_may_read_is_listed(
    start_server, configure, web, tmp_path
):
    server = start_server(authenticator=with_keys(tmp_path), http=True)
    names = ["secret/a", "top", "uploads/a"]
    store(configure(server, token=FULL).connect(), dict.fromkeys(names, b""))
    http = web(server, WEB)
    assert list(pages(http)) == ["uploads/"]
    assert list(pages(http, prefix="secret")) == []
    assert web(server).get("/api/v1/folders").status_code == 401
    for query in "limit=0", "prefix=../a", "prefix=.netfs/s3":
        assert http.get(f"/api/v1/folders?{query}").status_code == 400
