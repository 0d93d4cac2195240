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
