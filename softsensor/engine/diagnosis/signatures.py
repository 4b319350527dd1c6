"""What undoing each of many faults would do to the surprises, to first order, from one pass of the filter.

With the filter's gains held, a change δ of the data or the constants moves the estimate by E and the surprises by g:

    E ← E + Γ·(∂f/∂z·E + ∂f/∂u·δu + ∂f/∂c·δc)
    ν = δy − (∂h/∂x·E + ∂h/∂u·δu + ∂h/∂c·δc),    g = W·ν,    E ← E + K·ν

This is the generalised likelihood ratio of Willsky and Jones, with a row of E for each fault and onset.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from softsensor.engine.diagnosis.faults import OF_THE_PLANT, Fault, columns_of
from softsensor.engine.diagnosis.trial import STRIDE, Bench, gate, jump_entries
from softsensor.engine.diagnosis.work import Work, step_cost
from softsensor.models.model import per_structure, readings
from softsensor.models.structure import Structure
from softsensor.numerics.kernel import Array, Kernel, flat, is_finite
from softsensor.observers.kalman.modes import Modes
from softsensor.observers.kalman.profile_filter import ProfileFilter, Trail


class Signatures(NamedTuple):
    """Per unit of each fault's size."""

    surprises: Array  # (ticks, measurements, faults)
    estimates: Array  # (estimates, faults), at the end


def signatures(bench: Bench, faults: Sequence[Fault]) -> Work[Signatures]:
    """`faults` are in order of onset, and have no end. Raises Diverged."""
    model, frames, period = bench.model, bench.frames, bench.period
    observer = bench.filter if isinstance(bench.filter, ProfileFilter) else ProfileFilter(model)
    state = observer.resume(bench.filter.belief(bench.start), frames[0])
    size, moving, inputs, m = len(observer.basis), model.moving, len(model.inputs), len(model.sensors)
    f_slopes, h_slopes, h = _slopes(model, observer.modes, "f"), _slopes(model, observer.modes, "h"), readings(model)
    where, amounts = _changes(bench, faults)
    onsets = np.array([fault.onset for fault in faults])
    begun = np.searchsorted(onsets, bench.first + np.arange(len(frames)), "right")
    moves = _moves(faults, jump_entries(observer), size)
    jumps, ramps = (np.array([one.kind == kind for one in faults]) for kind in OF_THE_PLANT)
    online = {model.sensors[i].name: i for i in model.online}
    gains, lags = (
        [j for j, one in enumerate(faults) if one.kind == kind and one.target in online] for kind in ("gain", "lag")
    )
    gaining, lagging = ([online[faults[j].target] for j in group] for group in (gains, lags))
    blind, weights = bench.without_lab(frames), _weights(bench)

    E = np.zeros((len(faults), size + inputs + len(model.constants)))  # with δu and δc beside it
    result = np.zeros((len(frames), m, len(faults)), np.float32)
    for k, frame in enumerate(frames):
        u, before, outliers = frame[:inputs], observer.layout.split(state).z, dict[int, tuple[float, float]]()
        if np.isfinite(frame[bench.lab_columns]).any():
            frame, outliers = gate(observer, observer.step(state, blind[k], period), frame)
        state = observer.step(state, frame, period, trail := Trail())
        gamma, predicted, corrections = trail.gamma, trail.predicted, trail.corrections
        moving_now = np.flatnonzero(ramps[: begun[k]] | (jumps[: begun[k]] & (onsets[: begun[k]] == bench.first + k)))
        E[moving_now, :size] += moves[moving_now]
        # A change that an online reading sized would be correlated with its noise, so the prediction sizes it.
        expected, earlier = np.nan_to_num([h(predicted[: model.n], u), h(before[: model.n], u)])
        amounts[k, gains], amounts[k, lags] = -expected[gaining], (expected - earlier)[lagging]
        e, change = E[: begun[k]], where[: begun[k]] * amounts[k, : begun[k], None]
        e[:, size:] = change[:, m:]
        e[:, :moving] += e @ (gamma @ _at(f_slopes, (before + predicted) / 2, u)).T
        z = predicted
        for measurements, done in corrections:
            innovation = (change[:, :m] - e @ _at(h_slopes, z, u).T)[:, measurements]
            innovation *= weights[k, measurements] * np.isfinite(frame[inputs:][measurements])
            result[k, measurements, : begun[k]] = done.W @ innovation.T
            e[:, :size] += innovation @ (observer.basis @ done.K).T
            z = done.z
        for i, (_, sd) in outliers.items():
            result[k, i, : begun[k]] = (change[:, i] - e @ _at(h_slopes, predicted, u)[i]) / sd
        e[:, model.n : size] *= corrections[0][1].fade
        if k % (STRIDE // 4) == 0:
            yield STRIDE // 4 * (2 * step_cost(observer) + 1e-4 + 1e-10 * size**2 * (size + begun[k]))
    moved = _at(_slopes(model, observer.modes, "g"), observer.layout.split(state).z, frames[-1, :inputs]) @ E.T
    result[: bench.burn_in, model.online] = 0
    return Signatures(np.nan_to_num(result, copy=False, posinf=0, neginf=0), moved)


def _moves(faults: Sequence[Fault], entries: dict[str, slice], size: int) -> Array:
    """What each change of the plant does to z: (faults, size)."""
    moves = np.zeros((len(faults), size))
    for j, fault in enumerate(faults):
        if fault.kind in OF_THE_PLANT:
            moves[j, entries[fault.target]] = 1
    return moves


def _changes(bench: Bench, faults: Sequence[Fault]) -> tuple[Array, Array]:
    """Undoing fault j changes (y, u, c) by where[j]·amounts[tick, j]."""
    model, frames, ticks = bench.model, bench.frames, bench.first + np.arange(len(bench.frames))
    columns = columns_of(model)
    rows = {name: i for i, name in enumerate((*(one.name for one in model.sensors), *model.inputs, *model.constants))}
    where, amounts = np.zeros((len(faults), len(rows))), np.ones((len(frames), len(faults)))
    for j, fault in enumerate(faults):
        if fault.kind in OF_THE_PLANT:
            continue
        where[j, rows[fault.target]] = 1
        if fault.kind in ("value", "creep"):
            amounts[:, j] = fault.excess(0.0, ticks)
            continue
        column = frames[:, columns[fault.target]]
        if fault.kind == "swap":
            where[j, rows[fault.other]], amounts[:, j] = -1, frames[:, columns[fault.other]] - column
        elif fault.kind == "lag":
            amounts[:, j] = np.diff(column, prepend=column[0])
        else:
            amounts[:, j] = -fault.excess(column, ticks)
    return where, np.nan_to_num(amounts, copy=False)


def _weights(bench: Bench) -> Array:
    """One over each reading's noise, and 0 without a reading: (ticks, measurements)."""
    sensors, y = bench.model.measurements, np.abs(bench.frames[:, len(bench.model.inputs) :])
    noise = np.array([one.noise for one in sensors]) + np.array([one.relative_noise for one in sensors]) * y
    return np.divide(1, noise, out=np.zeros_like(noise), where=noise > 0)


def _at(slopes: Kernel, z: Array, u: Array) -> Array:
    return slopes(z, u).reshape(slopes.shape)


@per_structure
def _slopes(s: Structure, modes: Modes, of: str) -> Kernel:
    """(z, u) → the Jacobian of f, h or g by (z, u, the constants). A slope without a value counts as none."""
    slopes = ca.jacobian({"f": modes.f, "h": s.h, "g": s.g}[of], flat(modes.z, s.u, s.symbols.constants))
    return Kernel([modes.z, s.u, s.p], ca.if_else(is_finite(slopes), slopes, 0))
