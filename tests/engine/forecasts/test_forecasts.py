"""Forecasts against closed forms, and against what then happened."""

import math

import numpy as np
import pytest
from scipy.stats import gamma

from softsensor.engine.engine import Engine
from softsensor.errors import ConfigError
from softsensor.samples import BAND, Quality
from tests.support.units import at, column, run, steady, unit

BATCH = {
    "name": "batch",
    "reactor": {
        "kind": "equations",
        "time_unit": "1 h",
        "states": {"A": {"derivative": "-k * A", "initial": 2, "sd": 0.02, "drift": 0.01, "min": 0}},
    },
    "parameters": {"k": {"value": 1, "sd": 0.15, "drift": 0.05}},
    "signals": {"probe": {"measures": "A", "noise": 0.02}},
    "estimates": {"conversion": "1 - A / 2", "A": "A"},
    "forecasts": {
        "soon": {"of": "conversion", "ahead": "30 min"},
        "done": {"until": "conversion > 0.95", "within": "8 h"},
    },
}
SOON = {"soon": {"of": "c", "ahead": "5 min"}}


def readings(values):
    return [at(30 * tick, "probe", value) for tick, value in enumerate(values)]


def exact_batch(ticks=400, **settings):
    config = unit(BATCH, parameters={"k": 1}, reactor__states__A__drift=0, **settings)
    return run(config, readings(2 * np.exp(-np.arange(ticks) / 120)))


@pytest.mark.parametrize("within", ["4 h", "8 h", "100 h"])
def test_the_time_to_95_percent_of_a_first_order_batch_is_ln_20_over_k(within):
    estimates = exact_batch(forecasts__done__within=within)
    left = np.maximum(60 * math.log(20) - np.arange(400) / 2, 0)
    assert column(estimates, "done") == pytest.approx(left, abs=0.25)
    assert column(estimates, "soon") == pytest.approx(1 - np.exp(-np.arange(400) / 120 - 0.5), abs=1e-4)


def test_the_range_of_that_time_follows_from_the_band_of_the_charge():
    first = exact_batch(ticks=1, forecasts__done__unit="h")[0]
    edges = [math.log((2 + side * BAND * first.sd["A"]) / 0.1) for side in (-1, 1)]
    assert [first.values["done_earliest"], first.values["done_latest"]] == pytest.approx(edges, abs=0.002)


def test_a_time_beyond_the_horizon_is_none_and_lowers_no_quality():
    estimates = exact_batch(forecasts__done__within="1 h")
    assert np.isnan([estimates[230].values[name] for name in ("done", "done_earliest", "done_latest")]).all()
    assert estimates[230].quality == Quality.GOOD
    assert estimates[250].values["done"] == pytest.approx(60 * math.log(20) - 125, abs=0.25)


@pytest.mark.parametrize(
    ("until", "left"),
    [
        ("conversion > 0.5 and A < 0.2", 0.2),
        ("conversion > 0.5 or A < 0.2", 1.0),
        ("not (conversion < 0.5 or A >= 0.2)", 0.2),
        ("0.3 < A < 0.5", 0.5),
        ("A < 2 * conversion", 1.0),
    ],
)
def test_comparisons_can_be_joined(until, left):
    first = exact_batch(ticks=1, forecasts__done__until=until)[0]
    assert first.values["done"] == pytest.approx(60 * math.log(2 / left), rel=0.02)


def test_a_swing_that_grows_meets_its_limit_at_the_right_crest():
    exact = {"sd": 1e-3, "drift": 1e-4}
    states = {
        "x": {"derivative": "0.01 * x + 0.3 * y", "initial": 0.1, **exact},
        "y": {"derivative": "0.01 * y - 0.3 * x", "initial": 0, **exact},
    }
    reactor = {"kind": "equations", "time_unit": "1 min", "states": states}
    forecasts, signals = {"f": {"until": "x > 0.5", "within": "4 h"}}, {"probe": {"measures": "x", "noise": 1e-3}}
    config = unit(reactor=reactor, signals=signals, estimates={"x": "x"}, forecasts=forecasts)
    minutes = np.arange(0, 240, 0.01)
    x = 0.1 * np.exp(0.01 * minutes) * np.cos(0.3 * minutes)
    estimates = run(config, readings(x[:1000:50]))
    assert column(estimates, "f") == pytest.approx(minutes[np.argmax(x > 0.5)] - minutes[:1000:50], abs=0.25)


@pytest.mark.parametrize("pulse", [False, True])
def test_a_front_or_a_pulse_arrives_when_it_does_in_tanks_in_series_and_overshoots_nothing(pulse):
    cells, pace, width = 30, 30 / 3600, 480 if pulse else np.inf
    states = {
        f"c{i}": {"derivative": f"({f'c{i - 1}' if i else 'feed'} - c{i}) * {pace}", "initial": 0, "sd": 0, "drift": 0}
        for i in range(cells)
    }
    seconds = np.arange(7200.0)
    outlet = gamma.cdf(seconds, cells, scale=1 / pace) - gamma.cdf(seconds - width, cells, scale=1 / pace)
    met, never = 0.9 * outlet.max(), 1.02 * outlet.max()
    config = unit(
        reactor={"kind": "equations", "states": states},
        signals={"feed": {}},
        estimates={"c": f"c{cells - 1}"},
        forecasts={name: {"until": f"c > {one}", "within": "2 h"} for name, one in (("met", met), ("never", never))},
    )
    last = run(config, [at(30 * tick, "feed", float(30 * tick < width)) for tick in range(20)])[-1]
    assert last.values["met"] == pytest.approx((np.argmax(outlet > met) - 19 * 30) / 60, abs=0.25)
    assert math.isnan(last.values["never"])


def test_a_condition_that_is_met_just_before_a_bound_has_its_time():
    estimates = run(
        unit(BATCH, reactor__states__A__derivative="-k", parameters={"k": 1}), readings(2 - np.arange(200) / 120)
    )
    assert column(estimates, "done") == pytest.approx(114 - np.arange(200) / 2, abs=0.25)


def test_over_batches_that_each_have_their_own_pace_the_bands_cover_what_followed():
    random, config, values, times = np.random.default_rng(3), unit(BATCH), [], []
    for _ in range(40):
        k = random.normal(1, 0.15) + np.cumsum(random.normal(0, 0.05 / 120**0.5, 720))
        A = [random.normal(2, 0.02)]
        for pace in k:
            A.append(A[-1] * math.exp(-pace / 120) + random.normal(0, 0.01 / 120**0.5))
        A = np.array(A)
        done = np.argmax(A < 0.1) if A.min() < 0.1 else len(A)
        estimates = run(config, readings(A[: min(done, 300)] + random.normal(0, 0.02, min(done, 300))))
        for tick, (_, said, sd, *_) in enumerate(estimates):
            values.append(abs(said["soon"] - (1 - A[tick + 60] / 2)) <= BAND * sd["soon"])
            times.append(said["done_earliest"] <= (done - tick) / 2 and not said["done_latest"] < (done - tick) / 2)
    assert 0.9 <= np.mean(values) <= 0.99
    assert 0.9 <= np.mean(times) <= 0.99


def test_the_band_grows_by_the_drift_and_by_the_noise_of_the_held_input():
    last = run(unit(forecasts=SOON, signals__feed__noise=0.03, signals__feed__frozen_after="never"), steady(50))[-1]
    kept, drift = math.exp(-1), 0.05**2 / 3600
    variance = (kept * last.sd["c"]) ** 2 + drift * 150 * (1 - kept**2) + ((1 - kept) * 0.03) ** 2
    assert last.sd["soon"] == pytest.approx(math.sqrt(variance), rel=0.005)
    assert last.values["soon"] == pytest.approx(2 + (last.values["c"] - 2) * kept, abs=1e-4)


def test_a_step_of_an_input_shows_as_soon_as_the_estimate_has_it():
    samples = [one._replace(value=3.0) if one[0] == "feed" and i >= 200 else one for i, one in enumerate(steady(102))]
    last = run(unit(forecasts=SOON), samples)[-1]
    assert last.values["soon"] == pytest.approx(3 + (last.values["c"] - 3) * math.exp(-1), abs=1e-4)


def test_a_band_that_a_fault_has_widened_widens_the_forecast():
    disagreeing = [one._replace(value=one.value + (k > 200 and k % 2) * k / 600) for k, one in enumerate(steady(200))]
    config = unit(forecasts=SOON)
    calm, strained = run(config, steady(200))[-1], run(config, disagreeing)[-1]
    assert strained.sd["c"] > 1.2 * calm.sd["c"]
    assert strained.sd["soon"] > 1.2 * calm.sd["soon"]


def test_nothing_is_forecast_in_standby():
    samples = [one._replace(value=0.0) if one[0] == "feed" and i >= 60 else one for i, one in enumerate(steady(40))]
    estimates = run(unit(forecasts=SOON, modes__standby="feed < 0.1"), samples)
    assert (estimates[-1].quality, "soon" in estimates[-1].sd) == (Quality.BAD, False)
    assert np.isnan(column(estimates, "soon")).tolist() == [one.quality == Quality.BAD for one in estimates]


def test_a_restored_engine_forecasts_to_the_last_bit_what_the_first_would_have():
    config, samples = unit(BATCH), readings(2 * np.exp(-np.arange(200) / 100))
    engine = Engine(config)
    list(engine.feed(samples[:77]))
    restored = Engine.restore(config, Engine.restore(config, engine.checkpoint()).checkpoint())
    assert repr(list(restored.run(samples[77:]))) == repr(list(engine.run(samples[77:])))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"forecasts__soon__of": "conversoin"}, "forecasts.soon.of: .* Did you mean 'conversion'"),
        ({"forecasts__soon__within": "1 h"}, "forecasts.soon: give either"),
        ({"forecasts__soon__ahead": 5}, "forecasts.soon.ahead: is 5 s"),
        ({"forecasts__soon__unit": "%"}, "has the unit of conversion"),
        ({"forecasts__done__unit": "kg"}, "forecasts.done: kg cannot be converted"),
        ({"forecasts__done__until": "k > 1"}, r"forecasts.done.until: 'k' is not defined.*\[estimates\]"),
        ({"forecasts__done__until": "conversion"}, "is no comparison"),
        ({"forecasts__done__until": "conversion == 1"}, "is no comparison"),
        ({"forecasts__done__until": "2 > 1"}, "never changes"),
        ({"estimates__done_latest": "A"}, "already has a column done_latest"),
        ({"estimates__soon_sd": "A"}, "already has such a column"),
        ({"estimates__A": {"of": "A", "low": 2, "high": 1}}, "estimates.A: its low limit, 2, must be below"),
        ({"observer": "high-gain", "parameters": {"k": 1}}, 'high-gain cannot give forecasts.*observer = "ekf"'),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(ConfigError, match=message):
        Engine(unit(BATCH, **settings))


def test_a_forecast_takes_the_limits_of_its_estimate_unless_it_has_its_own():
    config = unit(BATCH, estimates__conversion={"of": "1 - A / 2", "low": 0.1, "high": 0.9}, forecasts__soon__high=0.8)
    assert [config.limits_of(name) for name in ("conversion", "soon", "done")] == [(0.1, 0.9), (0.1, 0.8), (None, None)]
