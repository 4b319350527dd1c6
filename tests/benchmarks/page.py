"""What the demo's page costs a browser: the CPU time of all Chromium's processes, which draw without a GPU."""

import statistics
import time
from contextlib import suppress

import psutil

from tests.support.browser import browser_page
from tests.support.daemon import Running

DESKTOP = {"width": 1680, "height": 1040}
OPENINGS, LEFT_OPEN = 5, 30.0  # and s


def main(first_trend="[data-trend][data-drawn]"):
    with Running("demo") as demo:
        demo.says("ethanol_out")
        url, openings = demo.says(r"http://\S+")[0], []
        for turn in range(OPENINGS):
            with browser_page(viewport=DESKTOP) as page:  # a new browser, with nothing in its cache
                received = _count_bytes(page)
                page.wait_for_timeout(2000)  # for its own start to be over
                before = _browser_cpu()
                page.goto(url, wait_until="commit")
                page.wait_for_selector(first_trend)
                page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
                openings.append((_browser_cpu() - before, sum(received)))
                if turn == OPENINGS - 1:
                    share, rate = _left_open(page, received)
    cpu, size = (statistics.median(column) for column in zip(*openings, strict=True))
    print(f"first trend: {cpu:.2f} s of CPU (worst of {OPENINGS}: {max(openings)[0]:.2f} s), {size / 1000:.0f} kB")
    print(f"left open: {100 * share:.1f} % of a core, {rate / 1000:.1f} kB/s")


def _left_open(page, received):
    page.wait_for_timeout(5000)
    began, before, size = time.monotonic(), _browser_cpu(), sum(received)
    page.wait_for_timeout(1000 * LEFT_OPEN)
    seconds = time.monotonic() - began
    return (_browser_cpu() - before) / seconds, (sum(received) - size) / seconds


def _count_bytes(page):
    """A list that grows by the size of each response, as it was sent."""
    sizes, session = [], page.context.new_cdp_session(page)
    session.send("Network.enable")
    session.on("Network.loadingFinished", lambda event: sizes.append(event["encodedDataLength"]))
    return sizes


def _browser_cpu():
    seconds = 0.0
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            seconds += sum(process.cpu_times()[:4]) if "chrom" in process.name() else 0.0
    return seconds
