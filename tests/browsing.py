"""Headless Chromium, and an HTTP client, for a page that the test itself serves."""

from contextlib import asynccontextmanager

import aiohttp
from playwright.async_api import async_playwright, expect

PHONE = {"width": 360, "height": 740}
PATIENCE_MS = 30_000


@asynccontextmanager
async def client_of(serving):
    async with serving as url, aiohttp.ClientSession(url) as client:
        yield client


async def answer(client, path, method="GET", **options):
    async with client.request(method, path, **options) as response:
        return response.status, await response.json(content_type=None)


@asynccontextmanager
async def browser_tab(chromium):
    """In a zone far from any site's. A script error or a breach of the CSP fails the test."""
    expect.set_options(timeout=PATIENCE_MS)
    faults = []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium)
        tab = await browser.new_page(
            viewport={"width": 1400, "height": 900}, timezone_id="Pacific/Honolulu"
        )
        tab.on("pageerror", lambda error: faults.append(str(error)))
        tab.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
        yield tab
        await browser.close()
    assert faults == []


async def fits_a_phone(tab):
    await tab.set_viewport_size(PHONE)
    await tab.wait_for_function(
        "() => [...document.querySelectorAll('canvas')].every(c => c.clientWidth < innerWidth)"
    )
    return await tab.evaluate("document.documentElement.scrollWidth <= innerWidth")


async def values_at(card, share):
    """What a chart shows under the pointer, `share` of the way along."""
    area = card.locator(".u-over")
    box = await area.bounding_box()
    await area.hover(position={"x": share * box["width"], "y": box["height"] / 2})
    await expect(card.locator(".values")).to_be_visible()
    return (await card.locator(".values").inner_text()).split("\n")


async def wait_until_painted(tab, card, *colours):
    """Until a chart's canvas has a line in each of the style sheet's named colours."""
    painted = """([canvas, colour]) => {
        const hex = getComputedStyle(canvas).getPropertyValue(`--${colour}`);
        const rgb = hex.match(/\\w\\w/g).map((part) => parseInt(part, 16));
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        const near = (at) => rgb.every((part, i) => Math.abs(data[at + i] - part) < 40);
        return data.filter((alpha, i) => i % 4 === 3 && alpha > 150 && near(i - 3)).length > 5;
    }"""
    canvas = await card.locator("canvas").element_handle()
    for colour in colours:
        await tab.wait_for_function(painted, arg=[canvas, colour], polling=100)
