"""Whole profiles along a tube from a few sensors, for observers that need a reading in every cell."""

import math
from functools import lru_cache

import casadi as ca
import numpy as np
from scipy.interpolate import PchipInterpolator

from softsensor.models.model import Model, per_structure
from softsensor.models.observability.ranks import independent_rows, typical_point
from softsensor.models.structure import Structure, Tube
from softsensor.numerics.kernel import Array, Kernel, flat
from softsensor.observers.base import Unsuitable

_NEWTON_STEPS = 20


class SensorProfiles:
    """Interpolates the best-instrumented states, as many as there are independent reactions.

    The curve keeps the readings' shape: it adds no hot spot that no sensor saw.
    """

    def __init__(self, model: Model, tube: Tube, K: Array, needed: int) -> None:
        cells = model.cells
        sensors = {
            f: [i for i in model.online if model.shown_by(i) == f.name] for f in model.fields if f.name in tube.feed
        }
        candidates = sorted((field for field in sensors if sensors[field]), key=lambda f: -len(sensors[f]))
        response = K[[field.start for field in candidates]]
        fields = [candidates[row] for row in independent_rows(response)]
        if len(fields) * cells < needed:
            raise Unsuitable(
                f"it needs one state measured online along the tube per reaction: {-(-needed // cells)}, but "
                f"has {len(fields)}. Add thermocouples or analysers, give a rate law, or use rate-filter."
            )
        self.used = [i for field in fields for i in sensors[field]]
        self.entries = np.concatenate([np.arange(model.n)[field.entries] for field in fields])
        self._levels, self._moving = _at_levels(model, tuple(self.used)), model.moving
        self._guess = np.array([typical_point(model)[0][field.start] for field in fields for _ in sensors[field]])
        self._cells, self._length = tube.grid.positions, tube.grid.length
        self._knots = [self._knots_of(model, sensors[field]) for field in fields]
        self._inlet = _inlets(model, tuple(field.name for field in fields))
        self._speeds = _front_speeds(model, tuple(field.start for field in fields))
        # Twins, sensitivities and rewinds all ask for the same curves, and making one is most of a step.
        self._curve = lru_cache(maxsize=64)(self._interpolated)

    def __call__(self, readings: Array, x: Array, u: Array) -> Array:
        """readings: (used,), in their own units. Returns the values for those `entries` of x."""
        values, profiles = self._as_states(readings, x, u).tolist(), []
        inlets = self._inlet(x, u).reshape(-1, 3).tolist()
        for (places, groups), (feed, velocity, dispersion) in zip(self._knots, inlets, strict=True):
            knots = tuple(sum(values[j] for j in group) / len(group) for group in groups)
            if places[0] > 0:
                # Danckwerts' inlet condition, with the slope taken up to the first sensor.
                backmixing = dispersion / places[0] + 1e-300
                inlet = (velocity * feed + backmixing * knots[0]) / (velocity + backmixing or math.nan)
                places, knots = (0.0, *places), (inlet, *knots)
            if len(places) == 1 or not math.isfinite(sum(knots)):
                profiles.append(np.full(len(self._cells), knots[-1]))
            else:
                profiles.append(self._curve(places, knots))
        return np.concatenate(profiles)

    def washout(self, x: Array, u: Array) -> float:
        """One over the time that the slowest front takes through the tube, in 1/s. Solids slow that of heat."""
        return max(float(self._speeds(x, u).min()), 0.0) / self._length

    def _knots_of(self, model: Model, sensors: list[int]) -> tuple[tuple[float, ...], list[list[int]]]:
        """The places of these sensors in order, and those at each by their index in `used`."""
        at = {self.used.index(i): model.measurements[i].position or 0.0 for i in sensors}
        places = tuple(sorted(set(at.values())))
        return places, [[j for j in at if at[j] == place] for place in places]

    def _as_states(self, readings: Array, x: Array, u: Array) -> Array:
        """The value of its state at which each sensor would give its reading, by Newton's method."""
        values, constants = self._guess, x[self._moving :]
        levels = self._levels(values, constants, u)
        for _ in range(_NEWTON_STEPS):
            expected, slope = levels.reshape(2, -1)
            step = (readings - expected) / np.where(slope == 0, np.inf, slope)
            if not (np.abs(step) > 1e-9 * np.abs(values)).any():
                break
            before, values = values, values + step
            levels = self._levels(values, constants, u)
            # A curve such as a root has no value below zero, so no step goes more than most of the way there.
            if not (defined := np.isfinite(levels[: len(step)])).all():
                values = np.where(defined, values, before / 10)
                levels = self._levels(values, constants, u)
        return values

    def _interpolated(self, places: tuple[float, ...], knots: tuple[float, ...]) -> Array:
        return PchipInterpolator(places, knots)(np.minimum(self._cells, places[-1]))


@per_structure
def _inlets(s: Structure, names: tuple[str, ...]) -> Kernel:
    """(x, u) → the feed, the velocity and the dispersion of each of these states."""
    assert s.tube is not None
    return s.of_x_and_u(*(ca.vertcat(s.tube.feed[name], s.tube.velocity, s.tube.dispersion[name]) for name in names))


@per_structure
def _front_speeds(s: Structure, starts: tuple[int, ...]) -> Kernel:
    """(x, u) → Σⱼ ∂fᵢ/∂xⱼ·(zᵢ − zⱼ) in the middle cell i of each profile that begins at one of these entries."""
    assert s.tube is not None
    z, i = s.tube.grid.positions, s.cells // 2
    rows = (ca.jacobian(s.transport[start + i], s.x[start : start + s.cells]) for start in starts)
    return s.of_x_and_u(*(row @ ca.DM(z[i] - z) for row in rows))


@per_structure
def _at_levels(s: Structure, sensors: tuple[int, ...]) -> Kernel:
    """(a level per sensor, the disturbances, u) → each reading if its state were at that level, then its slope."""
    levels = ca.SX.sym("level", len(sensors))
    h = flat(*(ca.substitute(s.h[i], s.x[: s.moving], ca.repmat(levels[j], s.moving)) for j, i in enumerate(sensors)))
    return Kernel([levels, s.x[s.moving :, :], s.u, s.p], h, ca.diag(ca.jacobian(h, levels)))
