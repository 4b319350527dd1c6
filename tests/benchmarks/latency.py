"""One unit: from a tick to its subscriber, and memory over many ticks. Run `python -m tests.benchmarks.latency`."""

import argparse
import tempfile
import time
from datetime import datetime

import numpy as np

from softsensor.config.load import load_config
from tests.support.broker import Broker, Subscriber
from tests.support.daemon import Daemon, Running
from tests.support.environment import wait_until

EXAMPLE = "jacketed-cstr"
PERIOD = 0.1  # s


def main(timed_ticks=600, long_ticks=100_000):
    with Broker() as broker, Subscriber(broker, "softsensor/+/estimate") as subscriber:
        _latency(broker, subscriber, timed_ticks)
        subscriber.messages.clear()
        _memory(broker, subscriber, long_ticks)


def _latency(broker, subscriber, ticks):
    """By the wall clock, with the journal on. The period is short only so that many ticks fit in."""
    keys = {"mqtt.url": broker.url, "period": PERIOD}
    with (
        tempfile.TemporaryDirectory() as folder,
        Daemon(EXAMPLE, settings=keys | {"state_dir": folder}),
        Running("play", EXAMPLE, settings=keys),
    ):
        wait_until(lambda: any(one["quality"] != "bad" for one in subscriber.json()), "the plant")
        subscriber.messages.clear()
        wait_until(lambda: len(subscriber.messages) >= ticks, "the ticks", timeout=60 + ticks * PERIOD)
    to_wall = time.time() - time.monotonic()  # paho stamps messages by the monotonic clock
    heard = [message.timestamp + to_wall for message in subscriber.messages[:ticks]]
    ticked = [datetime.fromisoformat(one["time"]).timestamp() for one in subscriber.json()[:ticks]]
    delays = (np.subtract(heard, ticked) - load_config(EXAMPLE, keys).grace_time) * 1000
    median, p99, worst = np.percentile(delays, [50, 99, 100])
    print(f"tick to subscriber, {ticks} ticks: median {median:.1f} ms, p99 {p99:.1f} ms, worst {worst:.1f} ms")


def _memory(broker, subscriber, ticks):
    """By the data clock, as fast as the plant can be simulated."""
    keys = {"mqtt.url": broker.url, "clock": "data", "simulation.duration": (ticks + 1) * load_config(EXAMPLE).period}
    with (
        tempfile.TemporaryDirectory() as folder,
        Daemon(EXAMPLE, settings=keys | {"state_dir": folder}, from_scratch=True) as daemon,
        Running("play", EXAMPLE, "--speed", "inf", settings=keys),
    ):
        sizes = []
        for mark in (ticks // 10, ticks // 2, ticks):
            wait_until(lambda mark=mark: len(subscriber.messages) >= mark, f"{mark} ticks", timeout=3600)
            sizes.append(f"{daemon.process.memory_info().rss / 1e6:.1f} MB after {mark:,}")
    print(f"memory: {', '.join(sizes)} ticks")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("--timed-ticks", type=int)
    parser.add_argument("--long-ticks", type=int)
    main(**vars(parser.parse_args()))
