import math
from itertools import combinations
from statistics import correlation
from urllib.parse import quote, urlsplit

import aiohttp
import pytest
import pytest_asyncio
from playwright.async_api import expect

from overlane.errors import RefusedError
from overlane.testbed.echo import echo_service
from overlane.testbed.local import LocalOverlay
from tests.cluster.locked import start_locked
from tests.planner.scripted import steer
from tests.support import AgentInThisProcess, declare, eventually, free_port, open_lane
from tests.web.browser import watched_page
from tests.web.standin import StandIn, serving

pytestmark = pytest.mark.asyncio(loop_scope="module")

MARKUP = "<img src=x>"
SECRET = "a-secret-in-env"
CLIENT_TOKEN = "clé+100%"
BOXES = "all => all.map(x => x.getBoundingClientRect().toJSON())"
PLACES = "all => Object.fromEntries(all.map(x => [x.dataset.node, x.getAttribute('transform')]))"


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def cluster(tmp_path_factory):
    """Two lanes from `a` go round a link that is down to `c`. Both `a` and `c` have refused."""
    async with LocalOverlay(tmp_path_factory.mktemp("web"), AgentInThisProcess) as overlay:
        overlay.emulate({"a": {MARKUP: 5, "c": 20}, MARKUP: {"c": 5}})
        # With so short an hour, the planner gives up an unused lease at once.
        settings = {"client_token": CLIENT_TOKEN, "plan": {"hour_s": 1}}
        await overlay.start_all(dict.fromkeys(("a", MARKUP, "c"), settings))
        await overlay.settled()
        a = overlay["a"]
        overlay.emulate({}, {("a", "c"): 1, ("c", "a"): 1})
        endpoints = {"c": urlsplit(a.api.url).netloc}
        await declare(a, "voice", run={"endpoints": endpoints}, max_rtt_ms=5000)
        terms = {"protocol": "both", "recovery": "dual", "lane": {"limit_mbps": 5}}
        vault = echo_service("vault", requires={"site": "nowhere"}, **terms)
        vault["run"]["env"] = {"PASSWORD": SECRET}
        await declare(a, **vault)
        await eventually(lambda: a.api.get("/v1/links"), lambda links: len(links) == 4)
        await eventually(lambda: overlay["c"].api.get("/v1/services"), lambda x: len(x) == 2)
        for agent in (a, overlay["c"]):
            with pytest.raises(RefusedError):
                await open_lane(agent, "vault")
        for _ in range(2):
            await open_lane(a, "voice", room=MARKUP, ttl_s=3600)
        yield overlay


def link_to(overlay, name):
    return f"{overlay[name].api.url}/#token={overlay.token}"


async def test_any_agent_gives_the_overview_of_all(cluster):
    overview = await eventually(
        lambda: cluster[MARKUP].api.get("/v1/overview"), lambda x: x["down"] and not x["silent"]
    )
    [lanes], [refusals] = overview["lanes"], overview["refusals"]
    assert (lanes["service"], lanes["path"], lanes["count"]) == ("voice", ["a", MARKUP, "c"], 2)
    assert (refusals["service"], refusals["count"], refusals["ingress"]) == ("vault", 2, "c")
    assert "site" in refusals["reasons"]["a"]
    assert overview["down"] == [["a", "c"]]


async def test_only_the_files_of_the_page_are_served(cluster):
    async with aiohttp.ClientSession(cluster["a"].api.url) as session:
        async with session.get("/") as page:
            assert "default-src 'none'" in page.headers["Content-Security-Policy"]
        async with session.get("/web/..%2Fpage.py") as other:
            assert other.status == 404


async def test_the_link_shows_the_whole_overlay_with_text_as_text(browser, cluster):
    async with watched_page(browser, link_to(cluster, "c")) as page:
        await expect(page.locator("#map .lanes.relayed")).to_have_count(1)
        await expect(page.locator("#map .down")).to_have_count(1)
        assert page.url == cluster["c"].api.url + "/"
        await expect(page.locator("#detours")).to_contain_text(f"a › {MARKUP} › c")
        await expect(page.locator("#nodes")).to_contain_text(f"via {MARKUP}")
        await expect(page.locator("#nodes")).to_contain_text("Not direct: the direct link is down")
        await page.get_by_role("img", name=MARKUP).focus()
        await expect(page.locator("#tooltip")).to_contain_text("0 enter, 2 pass through")
        await expect(page.locator("#services [title*='five minutes']")).to_contain_text("%")
        await expect(page.locator("#rooms tbody tr")).to_have_text(f"{MARKUP}voicec instance 12a")
        await page.get_by_label("Filter the rooms").fill("vault")
        await expect(page.locator("#rooms")).to_have_text("No room matches.")
        await expect(page.locator("#services")).to_contain_text("tcp+udp, dual paths, up to 5 Mb/s")
        await page.get_by_text("2 refused").click()
        await expect(page.locator("#services details p").first).to_be_visible()

        await cluster["a"].api.request("POST", f"/v1/members/{quote(MARKUP)}/drain")
        await expect(page.locator("#nodes tbody tr").first).to_contain_text(f"{MARKUP}draining")
        await cluster["a"].api.request("DELETE", f"/v1/members/{quote(MARKUP)}/drain")
        assert await page.locator("#services details p").first.is_visible()  # still open
        await expect(page.locator("#events")).to_contain_text(f"{MARKUP} is alive")
        assert await page.locator("main img").count() == 0
        content = await page.content()
        assert SECRET not in content and cluster.token not in content


async def test_the_form_says_what_is_wrong_with_a_token(browser, cluster):
    url = f"{cluster['a'].api.url}/#token={quote(CLIENT_TOKEN)}"
    async with watched_page(browser, url, failing=("401", "403")) as page:
        await expect(page.locator("#sign-in-error")).to_contain_text("client token")
        await page.keyboard.insert_text("wrong ✗")
        await page.keyboard.press("Enter")
        await expect(page.locator("#sign-in-error")).to_contain_text("did not accept")
        await page.keyboard.insert_text(cluster.token)
        await page.keyboard.press("Enter")
        await expect(page.locator("#connection")).to_have_text("Live")
        await page.reload()
        await expect(page.locator("#connection")).to_have_text("Live")
        await page.get_by_role("button", name="Sign out").click()
        await expect(page.locator("main")).to_be_hidden()
        assert await page.evaluate("() => sessionStorage.length") == 0


async def test_a_plan_is_applied_once_confirmed_unless_stale(browser, cluster):
    api = cluster["a"].api
    lease = {"capacity_mbps": 500, "cost_per_mbps_hour": 1}
    await api.request("PUT", "/v1/leases/a/c", lease)
    async with watched_page(browser, link_to(cluster, "a"), failing=("409",)) as page:

        async def plan_and_review():
            async with page.expect_response(lambda x: x.request.method == "POST"):
                await page.get_by_role("button", name="Plan now").click()
            await page.locator("#plan-apply").click()
            await expect(page.locator("#confirm")).to_contain_text("resize-lease")

        await plan_and_review()
        await api.request("PUT", "/v1/leases/a/c", lease | {"capacity_mbps": 400})
        await page.locator("#confirm-yes").click()
        await expect(page.locator("#plan-outcome")).to_contain_text("is stale")
        await plan_and_review()
        assert (await api.get("/v1/leases/a/c"))["capacity_mbps"] == 400
        await page.locator("#confirm-yes").click()
        await expect(page.locator("#plan-outcome")).to_contain_text("is applied")
        left_mbps = (await api.get("/v1/leases/a/c"))["capacity_mbps"]
        assert left_mbps < 400
        await expect(page.locator("#leases")).to_contain_text(f"0 / {left_mbps:g}")


async def test_a_steer_is_shown_with_its_paths_before_and_after_it_is_applied(
    browser, cluster, script
):
    paths, api = f"a › c, then a › {MARKUP}", cluster["a"].api
    script.actions = [steer("a", "c", MARKUP, service="voice"), steer("c", service="voice")]
    await api.request("POST", "/v1/plan")
    async with watched_page(browser, link_to(cluster, "a")) as page:
        await expect(page.locator("#plan")).to_contain_text(f"voice at a: {paths}")
        await expect(page.locator("#plan")).to_contain_text("voice at c: no preference")
        await expect(page.locator("#steering")).to_be_hidden()
        await api.request("POST", "/v1/plan/apply")
        await expect(page.locator("#steering tbody")).to_have_text(f"voice{paths}")
        await api.request("DELETE", "/v1/steering/voice")
        await expect(page.locator("#steering")).to_be_hidden()


async def test_a_failed_rollout_is_shown_with_its_cause(browser, tmp_path):
    async with LocalOverlay(tmp_path, AgentInThisProcess) as overlay:
        agent = await overlay.start("a")
        await declare(agent, **echo_service("s"))
        await open_lane(agent, "s", ttl_s=600)
        await declare(agent, "s", run={"command": ["false"]})
        async with watched_page(browser, link_to(overlay, "a")) as page:
            await expect(page.locator("#services .bad")).to_have_text(
                [
                    "Rollout: failed; the last good version is in force",
                    "On a: it exited with status 1",
                ]
            )


async def test_a_lone_agent_goes_away_and_comes_back(browser, tmp_path):
    async with LocalOverlay(tmp_path, AgentInThisProcess) as overlay:
        agent = await overlay.start("a", api=f"127.0.0.1:{free_port()}")
        async with watched_page(browser, link_to(overlay, "a"), failing=("net::",)) as page:
            for words in ("No services yet", "No leases", "No rooms", "once a second agent joins"):
                await expect(page.get_by_text(words)).to_be_visible()
            await agent.stop()
            await expect(page.locator("#problem")).to_contain_text("unreachable")
            await agent.start()
            await declare(agent, "late", run={"endpoints": {"gone": "127.0.0.1:9"}})
            with pytest.raises(RefusedError):
                await open_lane(agent, "late")
            await expect(page.locator("#events")).to_contain_text("refusal")
            await expect(page.locator("#problem")).to_be_hidden()


async def test_the_heat_map_tells_what_a_detour_saves_and_edges_relay_nothing(browser):
    standin = StandIn(3)
    a, b, c = sorted(standin.names)
    standin.rtt_ms = {(a, b): 20, (b, c): 30, (a, c): 200}
    async with serving(standin) as url, watched_page(browser, url) as page:
        await expect(page.locator("#heat")).to_be_visible()
        await page.locator("#heat").press("ArrowRight")
        await page.keyboard.press("ArrowRight")
        await expect(page.locator("#tooltip")).to_contain_text(f"50 ms by {b}Saves 150 ms (75%)")
        standin.members[standin.names.index(b)]["role"] = "edge"
        await expect(page.locator("#detours")).to_contain_text("No relay is clearly faster")


async def test_a_hidden_member_is_marked_counted_and_found(browser):
    standin = StandIn(3)
    for member, exposure in zip(standin.members, ("open", "one_to_one_nat", "nat"), strict=True):
        member["exposure"] = exposure
    async with serving(standin) as url, watched_page(browser, url) as page:
        await expect(page.locator("#summary")).to_contain_text("1 hidden")
        await page.locator("#map .node.hidden").focus()
        await expect(page.locator("#tooltip")).to_contain_text("Behind NAT")
        await page.locator("#nodes-filter").fill("hidden")
        await expect(page.locator("#nodes b")).to_have_text([standin.names[2]])


@pytest.mark.parametrize("width", [1000, 1360])
async def test_no_table_is_cut_off_on_a_laptop(browser, width):
    standin = StandIn(5)
    for member in standin.members:
        member["capacity"] = dict.fromkeys(("cpu", "memory_mib", "in_mbps", "out_mbps"), 4096)
    figures = ("used_mbps", "capacity_mbps", "blocking", "revenue_per_hour", "cost_per_hour")
    lease = {"between": standin.names[:2], "shadow_price": 3.25e-19}
    standin.leases = [lease | dict.fromkeys(figures, 1)]
    async with serving(standin) as url, watched_page(browser, url, width=width) as page:
        await expect(page.locator("#leases")).to_contain_text("e-19")
        too_wide = "all => all.filter(x => x.scrollWidth > x.clientWidth).map(x => x.id)"
        assert await page.locator("main .scroll").evaluate_all(too_wide) == []


async def test_a_hundred_nodes_are_legible_and_keep_still_on_any_screen(browser, tmp_path):
    standin = StandIn(100)
    async with serving(standin) as url, watched_page(browser, url, color_scheme="dark") as page:
        nodes = page.locator("#map .node")
        await expect(nodes).to_have_count(100)
        before = await nodes.evaluate_all(PLACES)
        boxes = dict(zip(standin.names, await nodes.evaluate_all(BOXES), strict=True))
        at = {name: (box["x"], box["y"]) for name, box in boxes.items()}
        apart = [math.dist(at[a], at[b]) for a, b in standin.rtt_ms]
        assert correlation(apart, list(standin.rtt_ms.values())) > 0.7

        standin.rtt_ms = {
            x: ms * (1 + i % 7 / 100) for i, (x, ms) in enumerate(standin.rtt_ms.items())
        }
        standin.members[7]["status"] = "dead"
        await expect(page.locator("#map .node.dead")).to_have_count(1)
        assert await nodes.evaluate_all(PLACES) == before

        for width in (1440, 390):
            await page.set_viewport_size({"width": width, "height": 900})
            await page.screenshot(path=tmp_path / f"{width}.png", full_page=True)
            assert await page.evaluate("() => document.documentElement.scrollWidth") <= width
            labels = await page.locator("#map text").evaluate_all(BOXES)
            assert len(labels) >= 20
            assert not any(overlap(a, b) for a, b in combinations(labels, 2))
        await page.locator("#nodes-filter").fill("eu-00")
        await expect(page.locator("#nodes tbody tr")).to_have_count(2)


async def test_the_page_of_a_locked_overlay_says_where_to_change_services(browser, tmp_path):
    async with LocalOverlay(tmp_path, AgentInThisProcess) as overlay:
        await start_locked(overlay, "b")
        async with watched_page(browser, link_to(overlay, "b")) as page:
            await expect(page.locator("#services-note")).to_have_text("locked; change them at op")
            await expect(page.locator("#agent")).to_contain_text("locked")


def overlap(a, b):
    across = a["left"] < b["right"] and b["left"] < a["right"]
    return across and a["top"] < b["bottom"] and b["top"] < a["bottom"]
