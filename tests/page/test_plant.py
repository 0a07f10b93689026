"""Each of an engineer's jobs, in Chromium, on a plant of 50 stations, 5,000 tags and 500 alarms."""

import contextlib
import re
import time
from urllib.parse import quote

import pytest
import pytest_asyncio
import yaml
from asyncua import ua
from playwright.async_api import expect

from opcua_bridge.config import load_config
from opcua_bridge.history import store, variant
from opcua_bridge.history.rows import SECOND, Row
from opcua_bridge.model.reading import Quality
from tests.kit.browser import IN_BROWSER, PHONE, button, copied_by
from tests.kit.certificates import issue, secured
from tests.kit.client import until
from tests.kit.large_plant import ALARMS, BIG, FIRST_WORD, NAMES, LargePlant
from tests.kit.site import free_port, reads, writes
from tests.ua.test_security import put

pytestmark = IN_BROWSER

TO_THE_END = "main.scrollTop = main.scrollHeight"


@pytest_asyncio.fixture(loop_scope="module")
async def plant(site):
    return LargePlant(site)


async def scroll_to_the_end(page, last_row):
    """The list grows as the heights of its rows become known."""

    async def has_arrived():
        await page.evaluate(TO_THE_END)
        return await last_row.count()

    await until(has_arrived)
    await last_row.scroll_into_view_if_needed()


async def test_the_overview_opens_with_the_problems_and_each_is_a_link(site, plant, visit):
    plant.ovens[7].faults.silent = 1
    plant.ovens[8].faults.silent = 1
    settings = await plant.settings()
    settings["lines"][0]["stations"][0].update(publish=False, poll_ms=10)
    (site.folder / "state" / "alarms.sqlite").mkdir(parents=True)
    mqtt = {"brokers": [f"mqtt://127.0.0.1:{free_port()}"]}
    await site.start(connected=False, mqtt=mqtt, server={"security": "encrypted"}, **settings)
    stranger = issue("stranger")
    with pytest.raises(ua.uaerrors.BadSecurityChecksFailed):
        async with await secured(site.url, stranger):
            pass

    page = await visit()
    problems = page.locator("main section").first
    for words in (
        "2 stations on Ovens are offlineNo reply; check the cable",
        "열처리동 is overloaded",
        "Storage has a fault in alarms.sqlite",
        "The MQTT broker is not connected",
        "opcua-bridge cert trust CONFIG",
    ):
        await expect(problems).to_contain_text(words)
    put(site, "trusted", "stranger.der", stranger.der)
    async with await secured(site.url, stranger):
        await expect(problems).not_to_contain_text("cert trust")
    await page.get_by_role("link", name="2 Stations offline").click()
    await expect(page.locator("main td a")).to_have_text(["Oven7", "Oven8"])


async def test_every_tag_is_reached_and_only_those_on_the_screen_are_read(site, plant, visit):
    last = len(NAMES) - 1
    plant.big.memory[FIRST_WORD + last] = 1234
    await site.start(**await plant.settings())
    page = await visit(f"#station/{quote(BIG)}")
    await expect(page.get_by_text("5,000 tags")).to_be_visible()
    await button(page, "Open all").click()
    row = page.get_by_role("listitem").filter(has_text=NAMES[last])
    await scroll_to_the_end(page, row)
    await expect(row).to_contain_text("D5999 uint16 * 0.1123.4 °CGood")
    assert await page.get_by_role("listitem").count() < 200

    plant.big.requests.clear()
    plant.big.memory[FIRST_WORD + last] = 1235
    await expect(row).to_contain_text("123.5 °C")
    beyond_the_alarms = [read for read in reads(plant.big) if read[0] >= FIRST_WORD + ALARMS]
    assert min(beyond_the_alarms)[0] > FIRST_WORD + last - 20

    await page.get_by_role("searchbox").fill("온도_07 구역03 그룹09")
    await expect(page.locator(".tag-row .name")).to_have_text([NAMES[1406]])


async def test_the_switch_finds_the_one_tag_that_is_not_good(site, plant, visit):
    settings = await plant.settings()
    broken = {"name": NAMES[4321], "invalid": [0]}
    settings["lines"][0]["stations"][0]["tags"] = [broken]
    await site.start(**settings)
    page = await visit(f"#station/{quote(BIG)}")
    await page.get_by_role("switch", name="Only not Good").check()
    await expect(page.get_by_text("1 of 5,000 not Good")).to_be_visible()
    await expect(page.locator(".tag-row .name")).to_have_text([NAMES[4321]])
    await expect(page.locator(".tag-row .quality")).to_have_text("BadSensorFailure")


async def test_a_setpoint_is_written_by_keyboard_after_both_values_are_shown(site, plant, visit):
    press = plant.presses[17]
    press.memory[200] = 1800
    await site.start(**await plant.settings())
    page = await visit("#station/Press17")
    await expect(button(page, "Write")).to_have_count(2)
    await page.get_by_role("link", name="Trend", exact=True).first.focus()
    await page.keyboard.press("ArrowDown")
    await page.keyboard.press("Enter")
    dialog = page.get_by_role("dialog")
    await page.keyboard.type("301\n")
    await expect(dialog.get_by_role("alert")).to_contain_text("301.0 is outside 20 to 300")
    await page.keyboard.press("Control+A")
    await page.keyboard.type("80.06\n")
    await expect(dialog).to_contain_text("Old value180.0 °C GoodNew value80.1 °C")
    await expect(button(dialog, "Write")).to_be_enabled()
    assert writes(press) == []
    await page.keyboard.press("Tab")
    await page.keyboard.press("Enter")
    await expect(page.locator("#toast")).to_have_text("Wrote 80.1 °C to Press17.Setpoint")
    assert writes(press) == [(200, (801,))]
    await expect(button(page, "Write").first).to_be_focused()


async def test_the_word_of_a_button_is_found_and_its_yaml_loads(site, plant, visit):
    oven = plant.ovens[3]
    answer = oven.answer

    def count_and_answer(request):
        oven.memory[77] += 1
        return answer(request)

    oven.answer = count_and_answer
    await site.start(**await plant.settings())
    page = await visit("#memory/Oven3")
    await expect(page.get_by_label("Last word")).to_have_value("D9999")
    await page.get_by_label("Last word").fill("D0999")
    await button(page, "Start").click()
    await expect(page.get_by_text("Ready. Press the button now")).to_be_visible()
    oven.memory[850] = 8
    await expect(page.locator(".change")).to_have_text([re.compile("D08500 → 8bit 03 on")])
    await expect(page.get_by_role("log")).to_contain_text("1 word muted: D0077")
    await button(page, "bit 03 on").click()
    tags = yaml.safe_load(await copied_by(button(page, "Copy as YAML")))
    catalog = load_config(await site.configure(tags=tags)).catalogs["Press1"]
    assert [catalog.layout_of(tag) for tag in catalog.tags.values()] == ["D0850.03 bool"]


async def test_all_alarms_are_reached_filtered_and_acknowledged_on_a_phone(site, plant, visit):
    plant.overheat()
    await site.start(**await plant.settings())
    alarms = site.bridge.plant.alarms
    await until(lambda: all(state.level for state in alarms.values()))
    oldest = sorted(alarms.values(), key=lambda state: -state.active_at)[-1]
    page = await visit("#alarms", color_scheme="dark", **PHONE)
    await expect(page.get_by_text("500 alarms")).to_be_visible()
    row = page.locator(".alarm-row", has_text=oldest.message)
    await scroll_to_the_end(page, row)
    await expect(row).to_contain_text("Now 951.2 °CLimit High 900 °C")
    await expect(row.locator(".message")).to_be_in_viewport(ratio=1)
    assert await page.evaluate("main.scrollWidth === main.clientWidth")

    await button(row, "Acknowledge").tap()
    dialog = page.get_by_role("dialog")
    await dialog.get_by_label("Comment").fill("버너 점검")
    await button(dialog, "Acknowledge").tap()
    await expect(row).to_contain_text("anonymous: 버너 점검")

    await page.get_by_role("searchbox").fill("그룹05")
    await expect(page.get_by_text("50 alarms", exact=True)).to_be_visible()
    await button(page, "Acknowledge all").tap()
    await button(dialog, "Acknowledge").tap()
    await expect(page.locator("#alarms")).to_contain_text("500 active, 449 unacknowledged")

    await page.get_by_role("link", name="History").tap()
    await scroll_to_the_end(page, page.get_by_text("History has no older event"))
    await expect(page.get_by_text("551 events")).to_be_attached()
    await page.get_by_role("searchbox").fill("점검")
    await expect(page.get_by_role("listitem")).to_have_text([re.compile("Acknowledged.*버너 점검")])


def record_past(site, now):
    """Press1 had 100 for ten minutes. Press2 had 200, except for one minute in the middle."""
    rows = [
        ("Press1.Heat", Row((now - 600) * SECOND, 0, variant.encode("Double", 100.0))),
        ("Press2.Heat", Row((now - 600) * SECOND, 0, variant.encode("Double", 200.0))),
        ("Press2.Heat", Row((now - 330) * SECOND, Quality.BadNoCommunication, variant.NULL)),
        ("Press2.Heat", Row((now - 270) * SECOND, 0, variant.encode("Double", 200.0))),
    ]
    path = site.folder / "state" / store.FILE_NAME
    with contextlib.closing(store.HistoryStore(path)) as history:
        history.add(rows, now * SECOND)


async def test_two_trends_are_compared_zoomed_and_restored_from_a_link(site, plant, visit):
    now = int(time.time()) - 1
    record_past(site, now)
    await site.start(**await plant.settings())
    page = await visit(f"#trends?seconds=500&end={now - 50}")
    for station in ("Press1", "Press2"):
        await page.get_by_role("searchbox").fill(f"heat {station}.")
        await page.get_by_role("button", name=f"{station}.Heat has history").click()
    readings = page.locator("td.reading")
    await expect(readings).to_have_text(["100 °C", "200 °C"])
    strokes = [
        (await line.get_attribute("d")).count("M") for line in await page.locator(".line").all()
    ]
    assert strokes == [1, 2]

    plot = page.locator(".plot")
    await plot.hover()
    await expect(readings).to_have_text(["100 °C", "no Good value"])
    box = await plot.bounding_box()
    await page.mouse.down()
    await page.mouse.move(box["x"] + box["width"] * 0.75, box["y"] + 50, steps=2)
    await page.mouse.up()
    link = await copied_by(button(page, "Copy link"))
    seconds, end = map(int, re.search(r"seconds=(\d+)&end=(\d+)", link).groups())
    assert 120 < seconds < 140
    assert now - 330 < end - seconds < now - 300

    restored = await visit(link.removeprefix(site.bridge.web_url))
    await expect(restored.locator("td.reading")).to_have_text(["100 °C", "200 °C"])
    hint = await page.locator(".trend .note").text_content()
    await expect(restored.locator(".trend .note")).to_have_text(hint)
    await restored.locator(".plot").press("-")
    await expect(restored).to_have_url(re.compile(f"seconds={2 * seconds}&"))
