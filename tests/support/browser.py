"""Headless Chromium, for the page's tests and the README's picture."""

import os
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.support.data import program

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def chromium():
    path = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        # Chromium refuses to sandbox itself as root.
        browser = playwright.chromium.launch(executable_path=path, args=_FLAGS, chromium_sandbox=os.getuid() != 0)
        yield browser
        browser.close()
