"""Headless Chromium, which talks to nothing but the page under test."""

import shutil
from contextlib import contextmanager, nullcontext

from playwright.sync_api import expect, sync_playwright

from tests.support.environment import require

MARKUP = '</script><script>alert(1)</script><b>%{y} & "it\'s"</b>'
"""Text that must be shown as it is."""

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
_PATIENCE_MS = 60_000


@contextmanager
def chromium():
    path = require(shutil.which("chromium"), "chromium")
    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path, args=_FLAGS) as browser:
        yield browser


@contextmanager
def browser_page(browser=None, **options):
    """In `browser`, or a new one. Fails afterwards if a script threw, opened a dialog or broke the page's policy."""
    problems = []
    with nullcontext(browser) if browser else chromium() as running, running.new_page(**options) as page:
        page.set_default_timeout(_PATIENCE_MS)
        page.on("pageerror", problems.append)
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda line: "Content Security Policy" in line.text and problems.append(line.text))
        yield page
    assert not problems


def plotted(page, plot, layer):
    """What a layer of the plot with this selector has in view: y by x, which for a time is in seconds."""
    drawn = page.locator(plot).evaluate(
        """({ chart }, name) => {
            const { x = [], y = [] } = chart?.layers.find((layer) => layer.name === name) ?? {};
            const [start, end] = chart?.frame?.across ?? [];
            return x.map((at, i) => [at, y[i]]).filter(([at]) => start <= at && at <= end);
        }""",
        layer,
    )
    return {x if "profile" in plot else x / 1000: y for x, y in drawn}


def shown(page, plot):
    """The start and the end of a plot's time axis, in seconds."""
    return [time / 1000 for time in page.locator(plot).evaluate("({ chart }) => chart.frame?.across ?? []")]


def pixel(page, plot, time, value=None):
    """Where a point is drawn, in the plot's own pixels. Without a value it is half way up."""
    find = "({ chart: { frame } }, [x, y]) => ({ x: frame.X(x), y: y === null ? frame.bottom / 2 : frame.Y(y) })"
    return page.locator(plot).evaluate(find, [time * 1000, value])


def paint_at(page, plot, time, value):
    """Red, green, blue and opacity of the canvas at a point."""
    read = "({ chart }, { x, y }) => [...chart.canvas.getContext('2d').getImageData(x, y, 1, 1).data]"
    return page.locator(plot).evaluate(read, pixel(page, plot, time, value))


def drag(page, plot, start, end):
    """With the mouse, from one time to another."""
    page.locator(plot).hover(position=pixel(page, plot, start))
    target = pixel(page, plot, end)
    page.mouse.down()
    box = page.locator(plot).bounding_box()
    page.mouse.move(box["x"] + target["x"], box["y"] + target["y"], steps=3)
    page.mouse.up()
