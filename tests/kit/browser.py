"""Headless Chromium. The tests of one file share it, and so they share an event loop too."""

import contextlib
import shutil

import pytest
import pytest_asyncio
from playwright.async_api import async_playwright, expect

from tests.kit.needs import needs
from tests.kit.site import opened_site

CHROMIUM = shutil.which("chromium")
IN_BROWSER = [
    needs(CHROMIUM, "Chromium is not installed"),
    pytest.mark.asyncio(loop_scope="module"),
]
# Chromium would otherwise simulate a graphics card, and load pages for a toolbar that nobody sees.
_UNUSED = "WebUIOmniboxPopup,WebUIOmniboxAimPopup,InitialWebUI,WebUIReloadButton"
_OPTIONS = [
    "--disable-gpu",
    "--disable-software-rasterizer",
    "--disable-quic",
    f"--disable-features={_UNUSED},SpareRendererForSitePerProcess",
]
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}

expect.set_options(timeout=30_000)


@contextlib.asynccontextmanager
async def chromium():
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=CHROMIUM, args=_OPTIONS)
        yield browser
        await browser.close()


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    async with chromium() as launched:
        yield launched


@pytest_asyncio.fixture(loop_scope="module")
async def site(tmp_path, shared_server_key):
    async with opened_site(tmp_path) as site:
        yield site


@pytest_asyncio.fixture(loop_scope="module")
async def visit(browser, site):
    """Open the page at some place. It must throw no error, and ask nothing of any other server."""
    pages = []
    trouble = []

    def check_request(request):
        if not request.url.startswith((site.bridge.web_url, "blob:")):
            trouble.append(request.url)

    async def open_page(place="", **options):
        page = await browser.new_page(permissions=["clipboard-read", "clipboard-write"], **options)
        pages.append(page)
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("request", check_request)
        await page.goto(site.bridge.web_url + place)
        return page

    yield open_page
    for page in pages:
        await page.context.close()
    assert not trouble


def button(parent, name):
    return parent.get_by_role("button", name=name, exact=True)


async def copied_by(control):
    """Click it, and return what it has put on the clipboard."""
    toast = control.page.locator("#toast")
    await toast.evaluate("(toast) => toast.replaceChildren()")
    await control.click()
    await expect(toast).to_contain_text("Copied")
    return await control.page.evaluate("navigator.clipboard.readText()")


async def downloaded(page):
    """Click Download, and return the file's text."""
    async with page.expect_download() as download:
        await button(page, "Download").click()
    path = await (await download.value).path()
    return path.read_text("utf-8-sig")
