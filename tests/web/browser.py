"""Headless Chromium, and a page that notes whatever should never happen."""

import shutil
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

from playwright.async_api import async_playwright, expect

CHROMIUM = shutil.which("chromium")
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]
WITHIN_MS = 60_000

expect.set_options(timeout=WITHIN_MS)


@asynccontextmanager
async def chromium():
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)
        yield browser
        await browser.close()


@asynccontextmanager
async def watched_page(browser, url, *, failing=(), width=1440, **options):
    """Fails on a console error or an outside request. Chromium logs each failed request as an
    error, so those that a test causes are named in `failing`."""
    page = await browser.new_page(viewport={"width": width, "height": 900}, **options)
    page.set_default_timeout(WITHIN_MS)
    faults = []

    def logged(message):
        caused = message.text.startswith("Failed to load") and any(
            x in message.text for x in failing
        )
        if message.type == "error" and not caused:
            faults.append(message.text)

    def requested(request):
        if urlsplit(request.url).netloc != urlsplit(url).netloc:
            faults.append(request.url)

    page.on("console", logged)
    page.on("request", requested)
    page.on("pageerror", lambda error: faults.append(error.stack))
    try:
        await page.goto(url)
        yield page
    finally:
        await page.close()
        assert not faults, faults
