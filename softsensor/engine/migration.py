"""Brings the memory in an earlier release's checkpoint up to the present format."""

import math
from typing import Any

import numpy as np

from softsensor.config.schema import Config
from softsensor.engine.compiled import compiled
from softsensor.engine.diagnosis.faults import FOREVER
from softsensor.engine.tracker import Track, Tracker
from softsensor.models.unknown_constants import taking_as_exact, unknown_constants
from softsensor.numerics.kernel import Array
from softsensor.observers.kalman.ekf import Ekf
from softsensor.observers.kalman.filter import KalmanFilter


def from_version_1(memory: dict[str, Any], config: Config) -> dict[str, Any]:
    _order_frames(memory["frames"])
    _add_empty_tape(memory)
    _upgrade_tracks(memory, config)
    memory["history"] |= {"allowance": [[], []], "anchor": [-FOREVER, None, FOREVER]}
    memory["diagnosis"] = [None, {}, 0, [], 0.0, None]
    return memory


def from_version_2(memory: dict[str, Any]) -> dict[str, Any]:
    """Tracks, events and lab results have gained fields at their ends too, whose defaults are right."""
    return memory | {"back_at": -math.inf}


def _order_frames(frames: dict[str, Any]) -> None:
    """Version 1 kept the rows as they lay in their ring."""
    first, open_tick, _ = frames["ticks"]
    frames["rows"] = np.roll(frames["rows"], first - open_tick, axis=0)
    frames["revisions"] = []


def _add_empty_tape(memory: dict[str, Any]) -> None:
    """Version 1 kept no readings. The engine begins the tape where it resumes."""
    memory["tape"] = {"blocks": [], "recent": b""}
    memory["intake"] = [None, {}, 0, {}]
    for name, part in memory.items():
        if name.startswith("signals.") and isinstance(part, dict):  # a screen, not a lab signal
            part["verdicts"] = {}


def _upgrade_tracks(memory: dict[str, Any], config: Config) -> None:
    """Version 1 weighed no evidence, and took a parameter without a drift as exact."""
    then, now = compiled(taking_as_exact(config, unknown_constants(config))).tracker, compiled(config).tracker
    frame = np.array(memory["frames"]["held"], float)
    for kept in memory["history"]["kept"]:
        if kept[1]:
            track = _upgraded(Track.load([*kept[1], None, None]), then, frame)
            kept[1] = track if now.model.n == then.model.n else now.take_over(track, then, frame)


def _upgraded(track: Track, tracker: Tracker, frame: Array) -> Track:
    observer = tracker.observer
    if isinstance(observer, KalmanFilter):
        twin = None if track.twin is None else _kalman_state(track.twin, observer)
        return track._replace(state=_kalman_state(track.state, observer), twin=twin)
    if len(track.state) == observer.layout.size:
        return track
    # It now uses a sensor that it left out.
    return tracker.started(observer.start(track.state[: observer.n], frame), frame)._replace(residuals=track.residuals)


def _kalman_state(state: Array, observer: KalmanFilter) -> Array:
    """It had one misfit for all sensors, and the small filter kept P before that."""
    z, rest = np.split(state, [len(observer.basis)])
    (misfit, pressed), P = (rest[-2:], rest[:-2]) if isinstance(observer, Ekf) else (rest[:2], rest[2:])
    online = [i in observer.model.online for i in range(len(observer.model.sensors))]
    return observer.layout.filled(z=z, P=P, pressed=pressed, misfit=misfit * np.array(online))
