"""The page with one panel, in headless Chromium."""

import asyncio
import json
import re

from aiohttp import web
from aiohttp.test_utils import TestServer
from playwright.async_api import expect

from tests.kit.browser import IN_BROWSER, button, copied_by, downloaded
from tests.kit.client import until
from tests.kit.http import order, with_ticket
from tests.kit.site import TAGS, free_port, writes

pytestmark = IN_BROWSER

MARKUP = "<img src=x onerror=alert(1)>"
MODE = {
    "name": "Mode",
    "address": 0,
    "history": True,
    "states": {0: "Stopped", 1: MARKUP},
    "alarm": {"when": 1},
}
NOTE = {"name": MARKUP, "address": 500, "type": "string", "length": 40}
SETTINGS = {
    "web": {"listen": "127.0.0.1:0"},
    "line": {"timeout_ms": 300},
    "tags": [*TAGS, MODE, NOTE],
}
WRITABLE = {**SETTINGS, "web": {"listen": "127.0.0.1:0", "access": "write"}}


async def test_it_says_since_when_the_bridge_is_silent_and_goes_on_when_it_returns(site, visit):
    settings = {**SETTINGS, "web": free_port()}
    await site.start(**settings)
    page = await visit("#station/Press1")
    row = page.get_by_role("listitem").filter(has_text="Temperature")
    await expect(row).to_contain_text("0.0 °CGood")
    await site.stop()
    since = re.compile(r"has not answered since [\d-]{10} [\d:]{8}. These values are not current")
    await expect(page.locator("#lost")).to_have_text(since)
    await expect(page.locator("main")).to_have_css("filter", "grayscale(1)")
    site.panel.memory[10] = 5
    await site.start(**settings)
    await expect(row).to_contain_text("0.5 °CGood")
    await expect(page.locator("#lost")).to_be_hidden()


async def test_values_are_live_text_and_a_read_only_page_offers_no_write(site, visit):
    await site.start(**SETTINGS)
    await (await site.connect()).write("Press1.Recipe", "<b>bold</b>")
    page = await visit()
    await expect(page.locator("#clients tr", has_text="Pure Python")).to_contain_text("anonymous")
    assert await copied_by(page.locator("#endpoint")) == site.url

    await page.locator("nav").get_by_text("Press1").click()
    tags = page.get_by_role("list", name="Tags")
    await expect(tags).to_contain_text(re.compile(f"<b>bold</b>.*{re.escape(MARKUP)}"))
    assert await page.locator("img, .value b").count() == 0
    assert await button(page, "Write").count() == 0
    assert await copied_by(button(tags, "NodeId").first) == "ns=2;s=Press1.Temperature"
    await page.get_by_role("searchbox").fill("reci")
    await expect(tags.get_by_role("listitem")).to_have_count(1)

    async def polls(blocks):
        return await site.polled() == blocks

    await until(lambda: polls({(300, 8)}))  # The recorded word is D0000, which is not counted.
    await page.get_by_text("Overview").click()
    await until(lambda: polls(set()))


async def test_the_memory_grid_flashes_a_change_in_each_format(site, visit):
    await site.start(**SETTINGS)
    page = await visit("#station/Press1")
    await page.get_by_role("link", name="Memory").click()
    await page.get_by_placeholder("Go to an address").fill("D7003")
    cell = page.get_by_title("D7003: Good")
    await expect(cell).to_have_text("0000")
    await page.evaluate(
        "addEventListener('animationstart', (event) => (flashed = event.target.parentNode.title))"
    )
    site.panel.memory[7003] = 0xBEEF
    await expect(cell).to_have_text("BEEF")
    await until(lambda: page.evaluate("window.flashed === 'D7003: Good'"))
    for name, text in (("Decimal", "48879"), ("Bits", "1011 1110 1110 1111")):
        await button(page, name).click()
        await expect(cell).to_have_text(text)
    await cell.press("ArrowDown")
    await expect(page.get_by_title("D7007: Good")).to_be_focused()


async def test_the_trace_is_decoded_paused_and_downloaded(site, visit):
    await site.start(**SETTINGS)
    scada = await site.connect()
    page = await visit("#stations")
    await page.get_by_text("Frame trace").click()
    await button(page, "Pause").click()
    await expect(button(page, "Resume")).to_be_visible()
    await scada.write("Press1.D0100", 0x1234)
    for _ in range(2):
        await page.wait_for_event("response")
    await expect(page.locator(".frames")).not_to_contain_text("write 4660")
    count = page.get_by_text("newest first")
    paused = await count.text_content()
    await button(page, "Resume").click()
    await expect(count).not_to_have_text(paused)
    await button(page, "Pause").click()  # Otherwise the write soon scrolls out of view.
    await expect(page.locator(".frames")).to_contain_text("station 1: write 4660 to D0100")
    assert "TX 05 30 31 57 30 31 30 30 30 31 31 32 33 34 04 41 38" in await downloaded(page)


async def test_the_name_of_a_state_stays_text_in_an_alarm_and_a_trend(site, visit):
    await site.start(**SETTINGS)
    page = await visit()
    await expect(page.locator("#alarms")).to_have_text("No alarms")
    site.panel.memory[0] = 1
    await page.get_by_text("Alarms: 1 active, 1 unacknowledged").click()
    await expect(page.get_by_role("listitem")).to_contain_text(f"Press1.Mode is {MARKUP}")
    assert await page.locator("img").count() == await button(page, "Acknowledge").count() == 0
    await page.get_by_role("link", name="Press1.Mode").click()
    await page.get_by_role("link", name="Trend", exact=True).click()
    await button(page, "30 days").click()
    await expect(page.locator(".legend")).to_contain_text(f"Stopped to {MARKUP}")
    assert (await downloaded(page)).endswith(",0,1,1\n")
    assert await page.locator("img").count() == 0

    await site.bridge.plant.alarm_control.enable("Press1.Mode.Alarm", "kim", False)
    await page.get_by_text("No alarms, 1 disabled").click()
    await expect(page.get_by_role("listitem")).to_contain_text(re.compile("Disabled.*Press1.Mode"))


async def test_a_trends_days_begin_at_midnight_after_the_end_of_summer_time(site, visit):
    await site.start(**SETTINGS)
    berlin = await visit(timezone_id="Europe/Berlin")
    ticks = await berlin.evaluate(
        """async () => {
            const { tickTimes } = await import("./trend-axes.js");
            const start = Date.parse("2026-10-24T12:00+02:00") / 1000;
            const times = tickTimes(start, start + 3 * 86400, 86400);
            return times.map((time) => new Date(time * 1000).toLocaleString("sv"));
        }"""
    )
    assert ticks == [f"2026-10-{day} 00:00:00" for day in (25, 26, 27)]


async def test_a_write_whose_answer_is_lost_is_called_doubtful_and_is_not_repeated(site, visit):
    await site.start(**WRITABLE)
    page = await visit("#station/Press1?q=setpoint")

    async def lose_the_answer(route):
        await route.fetch()
        await route.abort()

    await page.route("**/api/write", lose_the_answer)
    await button(page, "Write").click()
    dialog = page.get_by_role("dialog")
    await dialog.get_by_label("New value").fill("1.5")
    await button(dialog, "Review").dblclick(delay=100)
    await expect(button(dialog, "Write")).to_be_enabled()
    assert writes(site.panel) == []
    await button(dialog, "Write").dblclick()
    await expect(dialog.get_by_role("alert")).to_contain_text("may or may not be written")
    assert writes(site.panel) == [(200, (0, 0x3FC0))]


ATTACKS = """async ([url, body]) => {
    const json = { "Content-Type": "application/json" };
    await Promise.allSettled([
        fetch(url, { method: "POST", body, headers: json, credentials: "include" }),
        fetch(url, { method: "POST", body, headers: json, mode: "no-cors" }),
        fetch(url, { method: "POST", body: new Blob([body]), mode: "no-cors" }),
    ]);
    navigator.sendBeacon(url, body);
    const form = Object.assign(document.forms[0], { action: url });
    // A plain form sends name=value, so the equals sign is hidden in a text of the JSON.
    const [name, value] = body.split("=");
    Object.assign(form.elements[0], { name, value });
    const answered = new Promise((resolve) => (document.getElementById("answer").onload = resolve));
    form.submit();
    await answered;
}"""


async def test_another_sites_page_cannot_make_the_browser_write(site, visit, browser):
    """It is even given a valid ticket, which it could not get by itself."""
    await site.start(**WRITABLE)
    url = site.bridge.web_url
    body = json.dumps(await with_ticket(site, order(Recipe="a=b")))

    async def foreign_page(request):
        html = f"""<form method=post enctype=text/plain target=answer><input></form>
            <iframe id=answer name=answer></iframe><iframe name=framed src="{url}"></iframe>"""
        return web.Response(text=html, content_type="text/html")

    app = web.Application()
    app.router.add_get("/", foreign_page)
    async with TestServer(app, host="127.0.0.1") as server:
        foreign = await browser.new_page()
        # To a browser, another port is the same site, and another name is not.
        for host in ("127.0.0.1", "localhost"):
            await foreign.goto(f"http://{host}:{server.port}/")
            assert await foreign.frame("framed").locator("#main").count() == 0
            await asyncio.wait_for(foreign.evaluate(ATTACKS, [f"{url}api/write", body]), 30)
        await foreign.context.close()
    assert writes(site.panel) == []

    own = await visit()
    send = """(body) => fetch("api/write",
        { method: "POST", body, headers: { "Content-Type": "application/json" } }
    ).then((response) => response.status)"""
    assert await own.evaluate(send, body) == 200  # So the ticket was still unused.
    assert len(writes(site.panel)) == 1


async def test_a_write_is_refused_if_a_reload_has_moved_its_tag_since_the_review(site, visit):
    await site.start(**WRITABLE)
    page = await visit("#station/Press1?q=setpoint")
    await button(page, "Write").click()
    dialog = page.get_by_role("dialog")
    await dialog.get_by_label("New value").fill("1.5")
    await button(dialog, "Review").click()
    await expect(button(dialog, "Write")).to_be_enabled()
    await site.reload(**{**WRITABLE, "tags": [{**TAGS[1], "address": "D0340"}]})
    await button(dialog, "Write").click()
    await expect(dialog.get_by_role("alert")).to_contain_text(re.compile("Nothing was.*D0340"))
    assert writes(site.panel) == []


async def test_the_focus_stays_in_the_list_after_an_acknowledgement(site, visit):
    site.panel.memory[0] = 1
    await site.start(**WRITABLE)
    page = await visit("#alarms")
    await button(page, "Acknowledge").press("Enter")
    await page.get_by_label("Comment").press("Enter")
    await expect(page.locator("main")).to_contain_text("By anonymous")
    await expect(page.get_by_role("link", name="Press1.Mode")).to_be_focused()
