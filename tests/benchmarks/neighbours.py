"""How late the other units' ticks are while a fine tube goes back for a late lab result, or is built by a reload."""

import signal
import tempfile
import time
from pathlib import Path

import numpy as np

from softsensor.config.load import find_config, load_config, read_config_text
from softsensor.samples import iso_time
from tests.benchmarks.fleet import lateness, publisher, write_configs
from tests.support.broker import Broker, Subscriber
from tests.support.daemon import Daemon
from tests.support.environment import wait_until
from tests.support.units import simulated

NEIGHBOURS, PERIOD, CELLS = 20, 0.25, 200  # and s, and of the tube
TUBE = "softsensor/etbe/estimate"


def main(rewound_ticks=2870):
    """Nearly a day. The tube alone follows the data's clock, so that its past can be played at once."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker("max_queued_messages 0") as broker,
        Subscriber(broker, "softsensor/+/estimate") as subscriber,
        publisher(broker) as publish,
    ):
        write_configs(Path(folder), "jacketed-cstr", NEIGHBOURS, _fed_by_itself)
        tube = _write_tube(Path(folder), CELLS)
        with Daemon(
            folder, settings={"mqtt.url": broker.url, "state_dir": "state"}, from_scratch=True, patience=3600
        ) as daemon:
            daemon.ready()
            ticks = _ticks(tube, rewound_ticks + 3)

            def play(ticks):
                for one in (one for tick in ticks for one in tick):
                    publish("etbe", one.signal, one.value, one.sampled_at)
                closed = iso_time(ticks[-1][0].sampled_at - 30)
                wait_until(lambda: closed.encode() in b"".join(subscriber.payloads(TUBE)[-1:]), "the tube", 3600)

            def rewind():
                publish("etbe", "ethanol_hplc", 1.0, ticks[2][0].sampled_at)
                play(ticks[-1:])

            def reload():
                _write_tube(Path(folder), CELLS - 1)
                daemon.process.send_signal(signal.SIGHUP)
                daemon.says("Reloaded: 1 edited")

            play(ticks[:-1])
            spans = {
                "at rest": _span(lambda: time.sleep(10)),
                f"a rewind of {rewound_ticks:,} ticks": _span(rewind),
                "a reload with another grid": _span(reload),
            }
            time.sleep(2 * PERIOD)
    grace = load_config("jacketed-cstr", {"period": PERIOD}).grace_time
    heard = [(tick + grace, delay) for unit, tick, delay, _ in lateness(subscriber, grace) if unit != "etbe"]
    print(f"{NEIGHBOURS} units at {PERIOD} s beside a tube of {CELLS} cells")
    for name, (start, end) in spans.items():
        delays = 1000 * np.array([delay for due, delay in heard if start < due <= end])
        missed = NEIGHBOURS * round((end - grace) // PERIOD - (start - grace) // PERIOD) - len(delays)
        late = f"{np.median(delays):.0f} ms late at the median, {delays.max():.0f} ms at worst"
        print(f"  {name}, {end - start:.1f} s: {late}, {missed} ticks missed")


def _fed_by_itself(text, _):
    """So that it steps its observer without anybody sending readings."""
    held = text.replace('"Coolant flow",', '"Coolant flow", initial = 1,').replace('period = "30 s"', "")
    return f'period = {PERIOD}\ncoast = "1 d"\n{held}'


def _write_tube(folder, cells):
    text = read_config_text(find_config("etbe")).replace("[reactor]", f"[reactor]\ncells = {cells}")
    (path := folder / "etbe.toml").write_text(f'clock = "data"\ndiagnose = false\n{text}', "utf-8")
    return path


def _ticks(tube, count):
    """The online samples of each."""
    config = load_config(tube, {"simulation.duration": 30 * count})
    online = [one for one in simulated(config)[0] if not config.signals[one.signal].lab]
    each = sum(not one.lab for one in config.signals.values())
    return [online[start : start + each] for start in range(0, len(online), each)]


def _span(work):
    start = time.time()
    work()
    return start, time.time()


if __name__ == "__main__":
    main()
