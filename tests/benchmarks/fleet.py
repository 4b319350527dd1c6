"""Many units in one daemon, over MQTT, with the journal on. Run `python -m tests.benchmarks.fleet --help`."""

import argparse
import json
import re
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

import numpy as np
from paho.mqtt.client import CallbackAPIVersion, Client

from softsensor.config.load import find_config, load_config, read_config_text
from softsensor.simulation.plant import Plant
from tests.support.broker import Broker, Subscriber
from tests.support.daemon import Daemon
from tests.support.environment import COMMAND, wait_until


def main(units=10_000, ticks=20, example="jacketed-cstr", period=30.0, command=COMMAND):
    config = load_config(example, {"period": period})
    moments = list(Plant(config).moments(duration=ticks * period))
    with tempfile.TemporaryDirectory() as folder:
        names = write_configs(Path(folder), example, units)
        measure(Path(folder), names, config, lambda _: moments[:ticks], command)


def write_configs(folder, example, units, edit=lambda text, number: text):
    text, names = read_config_text(find_config(example)), [f"r{number}" for number in range(units)]
    for number, name in enumerate(names):
        renamed = text.replace(f'name = "{example}"', f'name = "{name}"', 1)
        (folder / f"{name}.toml").write_text(edit(renamed, number), "utf-8")
    return names


def measure(folder, names, config, moments_from, command=COMMAND):
    """`moments_from(time)` gives the simulated moments for the ticks from that one on.

    Each sample is a JSON message of its own at QoS 1, they are spread over the period, and each tick has a scrape.
    A tick counts as missed unless a subscriber has it before the next is due.
    """
    period, settings = config.period, {"state_dir": "state", "period": config.period}
    with Broker("max_queued_messages 0") as broker, Subscriber(broker, "softsensor/+/estimate") as subscriber:
        began = time.monotonic()
        with Daemon(folder, settings=settings | {"mqtt.url": broker.url}, command=command, patience=1800) as daemon:
            daemon.ready()
            print(f"{len(names):,} units of {config.name}, ready in {time.monotonic() - began:.0f} s", flush=True)
            first = (time.time() // period + 2) * period
            times = first + period * np.arange(len(moments := moments_from(first)))
            time.sleep(max(first - period - time.time(), 0))
            cpu, began, scrapes = _cpu(daemon), time.monotonic(), []
            with publisher(broker) as publish, ThreadPoolExecutor(1) as scraper:
                for tick, moment in zip(times, moments, strict=True):
                    for place, name in enumerate(names):
                        time.sleep(max(tick - period * (1 - 0.85 * place / len(names)) - time.time(), 0))
                        for one in moment.samples:
                            publish(name, one.signal, one.value, time.time() - config.signals[one.signal].delay)
                        if place == len(names) // 2:
                            scrapes.append(scraper.submit(_seconds, lambda: daemon.get("/metrics")))
                share = (_cpu(daemon) - cpu) / (time.monotonic() - began)
                time.sleep(max(times[-1] + config.grace_time - time.time(), 0))
                with suppress(AssertionError):
                    wait_until(lambda: _has_all(subscriber, len(names), times[-1]), "the last tick", period)
            memory = _megabytes(daemon)
    heard = [one for one in lateness(subscriber, config.grace_time) if times[0] - 1e-3 < one[1] < times[-1] + 1e-3]
    delays = [delay for _, _, delay, _ in heard]
    missed = len(names) * len(times) - len({one[:2] for one in heard if one[2] < period})
    bad = sum(quality == "bad" for *_, quality in heard[-len(names) :])
    print(f"  {len(times)} ticks of {period:g} s: {missed} missed, and {bad} units bad at the end")
    print(f"  lateness: median {np.median(delays):.2f} s, worst {max(delays):.2f} s")
    print(f"  CPU {share:.0%} of one core; memory {memory['VmRSS']:.0f} MB, and {memory['VmHWM']:.0f} MB at its peak")
    print(f"  slowest scrape {max(scrape.result() for scrape in scrapes):.1f} s")


@contextmanager
def publisher(broker):
    """Yields a function that sends one reading, without waiting for the broker."""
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
    return len(subscriber.messages) >= units and _read(subscriber.messages[-units])[0] > tick - 1e-3


def _cpu(daemon):
    return sum(daemon.process.cpu_times()[:2])


def _megabytes(daemon):
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return {key: int(kibibytes) * 1024 / 1e6 for key, kibibytes in re.findall(r"(Vm\w+):\s+(\d+) kB", status)}


def _seconds(action):
    began = time.monotonic()
    action()
    return time.monotonic() - began


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("--units", type=int)
    parser.add_argument("--ticks", type=int)
    parser.add_argument("--period", type=float)
    parser.add_argument("--example")
    main(**vars(parser.parse_args()))
