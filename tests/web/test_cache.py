import asyncio
import threading
from types import SimpleNamespace

from floodeye.web import cache
from floodeye.web.cache import PageCache, UnavailableError


def test_a_crowd_shares_one_making_and_the_excess_is_refused_meanwhile(monkeypatch):
    monkeypatch.setattr(cache, "FRESH_S", 3600)
    monkeypatch.setattr(cache, "MAX_WAIT_S", 3600)
    monkeypatch.setattr(cache, "REQUESTS_PER_S", 1e-6)
    pages, release, made = PageCache(), threading.Event(), []

    def make():
        made.append(release.wait(60))
        return "page"

    def crowd(size):
        return asyncio.gather(*(pages.get("a", make) for _ in range(size)), return_exceptions=True)

    async def visit():
        waiting = crowd(cache.MAX_WAITING)
        excess = await crowd(10)
        release.set()
        return await waiting, excess, await crowd(cache.REQUESTS_AT_ONCE)

    waiting, excess, later = asyncio.run(visit())
    assert (waiting, made) == (["page"] * cache.MAX_WAITING, [True])
    assert {type(one) for one in excess} == {UnavailableError}
    assert later.count("page") == cache.REQUESTS_AT_ONCE - cache.MAX_WAITING - 10


def test_an_old_value_serves_only_briefly_while_the_new_is_made(monkeypatch):
    clock, release = (
        SimpleNamespace(monotonic=lambda: now_s, sleep=lambda _: None),
        threading.Event(),
    )
    monkeypatch.setattr(cache, "time", clock)
    monkeypatch.setattr(cache, "MAX_WAIT_S", 3600)
    pages, now_s = PageCache(), 0.0

    async def ask_at(time_s):
        nonlocal now_s
        now_s = time_s
        task = asyncio.create_task(pages.get("a", lambda: release.wait(60) and "new"))
        await asyncio.sleep(0)
        return task

    async def visit():
        await pages.get("a", lambda: "old")
        tasks = [await ask_at(cache.FRESH_S * times) for times in (0.9, 1, 1.9, 2)]
        release.set()
        return await asyncio.gather(*tasks)

    assert asyncio.run(visit()) == ["old", "new", "old", "new"]
