"""Many units in a daemon per core, over MQTT, with the journal on. Run `python -m tests.benchmarks.fleet --help`."""

import argparse
import json
import re
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np
from paho.mqtt.client import CallbackAPIVersion, Client

from softsensor.config.load import find_config, load_config, read_config_text
from softsensor.simulation.plant import Plant
from tests.support.broker import Broker, Subscriber
from tests.support.daemon import Daemon
from tests.support.environment import wait_until

_JUST = 1e-3  # s


def main(units=10_000, ticks=20, example="jacketed-cstr", period=30.0, daemons=2):
    """All units begin on the same tick, and a unit's first ticks are its dearest."""
    config = load_config(example, {"period": period})
    with tempfile.TemporaryDirectory() as folder:
        names = write_configs(Path(folder), example, units)
        simulate = partial(Plant(config).moments, duration=ticks * period)
        measure(Path(folder), names, config, ticks, lambda first: simulate(start=first), daemons)


def write_configs(folder, example, units, edit=lambda text, number: text):
    text, names = read_config_text(find_config(example)), [f"r{number}" for number in range(units)]
    for number, name in enumerate(names):
        renamed = text.replace(f'name = "{example}"', f'name = "{name}"', 1)
        (folder / f"{name}.toml").write_text(edit(renamed, number), "utf-8")
    return names


def measure(folder, names, config, ticks, simulate, daemons=1):
    """`simulate(first)` gives the plant's moments. Any before that first tick are sent as a backlog.

    A tick counts as missed unless a subscriber has it before the next is due.
    """
    period, began = config.period, time.monotonic()
    with ExitStack() as stack:
        broker = stack.enter_context(Broker("max_queued_messages 0"))
        subscriber, running = stack.enter_context(Subscriber(broker, "softsensor/+/estimate")), []
        for number in range(daemons):
            files = [folder / f"{name}.toml" for name in names[number::daemons]] if daemons > 1 else [folder]
            settings = {"state_dir": "state" + "+" * number, "period": period, "mqtt.url": broker.url}
            daemon = Daemon(*files, settings=settings, from_scratch=True, patience=1800)
            running.append(stack.enter_context(daemon).ready())
        print(f"{len(names):,} units of {config.name}, ready in {time.monotonic() - began:.0f} s", flush=True)
        first = (time.time() // period + 3) * period
        last = first + (ticks - 1) * period
        moments = [*takewhile(lambda one: one.time < last + _JUST, simulate(first))]
        publish = stack.enter_context(publisher(broker))
        for moment in moments[:-ticks]:
            _send(publish, names, moment, period)
        time.sleep(max(first - period - time.time(), 0))
        cpu, began, scraper, scrapes = _cpu(running), time.monotonic(), stack.enter_context(ThreadPoolExecutor(1)), []
        for moment in moments[-ticks:]:
            scrapes += [scraper.submit(_seconds, partial(daemon.get, "/metrics")) for daemon in running]
            _send(publish, names, moment, period)
        time.sleep(max(last + config.grace_time - time.time(), 0))
        with suppress(AssertionError):
            wait_until(lambda: _has_all(subscriber, len(names), last), "the last tick", period)
        share = (_cpu(running) - cpu) / (time.monotonic() - began)
        counted = sum(daemon.metric("missed_ticks_total") for daemon in running)
        now, peak = (sum(_megabytes(daemon, key) for daemon in running) for key in ("VmRSS", "VmHWM"))
    heard = [one for one in lateness(subscriber, config.grace_time) if first - _JUST < one[1] < last + _JUST]
    delays = [delay for _, _, delay, _ in heard]
    missed = len(names) * ticks - len({one[:2] for one in heard if one[2] < period})
    bad = sum(quality == "bad" for *_, quality in heard[-len(names) :])
    print(f"  {ticks} ticks of {period:g} s: {missed} missed ({counted:.0f} never published), {bad} bad at the end")
    print(f"  lateness: median {np.median(delays):.2f} s, worst {max(delays):.2f} s")
    print(f"  CPU {share:.0%} of one core; memory {now:.0f} MB, and {peak:.0f} MB at its peak")
    print(f"  slowest scrape {max(scrape.result() for scrape in scrapes):.1f} s")


def _send(publish, names, moment, period):
    """Each sample is a message of its own, and they are spread over the period before their tick."""
    for place, name in enumerate(names):
        time.sleep(max(moment.time - period * (1 - 0.85 * place / len(names)) - time.time(), 0))
        for one in moment.samples:
            publish(name, one.signal, one.value, min(one.sampled_at, time.time()))


@contextmanager
def publisher(broker):
    """Yields a function that sends one reading as JSON at QoS 1, without waiting for the broker."""
    client = Client(CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", broker.port)
    client.loop_start()
    try:
        yield lambda unit, signal, value, at: client.publish(
            f"softsensor/{unit}/in/{signal}", json.dumps({"value": value, "time": at}), qos=1
        )
    finally:
        client.disconnect()
        client.loop_stop()


def lateness(subscriber, grace):
    """Of each estimate: its unit, its time, the seconds from the end of its grace to its arrival, and its quality."""
    to_wall = time.time() - time.monotonic()  # paho stamps messages by the monotonic clock
    for message in subscriber.messages:
        tick, quality = _read(message)
        yield message.topic.split("/")[1], tick, message.timestamp + to_wall - tick - grace, quality


def _read(message):
    estimate = json.loads(message.payload)
    return datetime.fromisoformat(estimate["time"]).timestamp(), estimate["quality"]


def _has_all(subscriber, units, tick):
    return len(subscriber.messages) >= units and _read(subscriber.messages[-units])[0] > tick - _JUST


def _cpu(daemons):
    return sum(sum(daemon.process.cpu_times()[:2]) for daemon in daemons)


def _megabytes(daemon, key):
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return int(re.search(rf"{key}:\s+(\d+) kB", status)[1]) * 1024 / 1e6


def _seconds(action):
    began = time.monotonic()
    action()
    return time.monotonic() - began


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("--units", type=int)
    parser.add_argument("--ticks", type=int)
    parser.add_argument("--period", type=float)
    parser.add_argument("--daemons", type=int)
    parser.add_argument("--example")
    main(**vars(parser.parse_args()))
