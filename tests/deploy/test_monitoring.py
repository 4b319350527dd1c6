"""The alerts and the dashboard, against the compose stack's own commands and configs as local processes."""

import getpass
import json
import math
import re
from contextlib import ExitStack
from string import Template

import yaml
from paho.mqtt.publish import single

from tests.support.broker import MOSQUITTO
from tests.support.daemon import set_options
from tests.support.deploy import DEPLOY, moved, output_of, started, text_of, yaml_of
from tests.support.environment import COMMAND, ROOT, free_port, require, wait_until
from tests.support.prometheus import fetch, prometheus

RULES = yaml_of("prometheus/alerts.yml")["groups"][0]["rules"]
DASHBOARD = json.loads(text_of("grafana/softsensor.json"))

# One lab is quick, the other is overdue at once, and a thermocouple fails once: every panel has something to show.
HURRIED = {
    "period": 0.25,
    "signals.ethanol_hplc.every": 0.5,
    "signals.ethanol_hplc.delay": 0.25,
    "signals.isobutene_hplc.stale_after": 1,
    "simulation.warm_up": 0,
    "estimates.etbe_out.low": 9,
    "estimates.etbe_out.high": 10,
    "forecasts.etbe_soon.of": "etbe_out",
    "forecasts.etbe_soon.ahead": 5,
}
FAULT = '--set=simulation.faults=[{ signal = "T_z1", kind = "bad", at = 1, duration = 1 }]'


def test_each_alert_is_tested_firing_and_quiet_and_has_its_advice():
    output_of("promtool", "check", "rules", "--lint-fatal", DEPLOY / "prometheus/alerts.yml")
    output_of("promtool", "test", "rules", DEPLOY / "prometheus/alerts.test.yml")
    cases = [case for test in yaml_of("prometheus/alerts.test.yml")["tests"] for case in test["alert_rule_test"]]
    tested = {(case["alertname"], "exp_alerts" in case) for case in cases}
    assert tested == {(rule["alert"], fires) for rule in RULES for fires in (True, False)}
    manual = (ROOT / "docs/reference/alerts.md").read_text(encoding="utf-8")
    advised = re.findall(r"^\| `(Softsensor\w+)` \| (\w+) \| (\d+) min \|", manual, re.MULTILINE)
    assert advised == [(rule["alert"], rule["labels"]["severity"], rule["for"].removesuffix("m")) for rule in RULES]


def start_stack(stack, folder):
    """Returns the daemon's address, and a function that queries Prometheus."""
    broker_port, daemon = free_port(), f"127.0.0.1:{free_port()}"
    places = {
        "listener 1883 0.0.0.0": f"user {getpass.getuser()}\nlistener {broker_port} 127.0.0.1",
        "mosquitto:1883": f"127.0.0.1:{broker_port}",
        "0.0.0.0:9470": daemon,
        "softsensor:9470": daemon,
        "/mosquitto/data": folder,
        "/var/lib/softsensor": folder / "state",
        "/etc/prometheus": DEPLOY / "prometheus",
    }
    (folder / "mosquitto.conf").write_text(moved(text_of("compose/mosquitto.conf"), places))
    stack.enter_context(started([require(MOSQUITTO, "Mosquitto"), "-c", folder / "mosquitto.conf"]))
    config = yaml.safe_load(moved(text_of("compose/prometheus.yml"), places))
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    query = stack.enter_context(prometheus(folder / "prometheus.yml"))
    (folder / "reports").mkdir()
    settings = HURRIED | {"folder.path": folder / "reports"}
    for service in ("softsensor", "plant"):
        command = [moved(word, places) for word in yaml_of("compose/compose.yaml")["services"][service]["command"]]
        stack.enter_context(started([*COMMAND, *command, *set_options(settings), FAULT]))
        wait_until(lambda: fetch(f"http://{daemon}/readyz"), "the daemon, which must not miss the fault")
    single("softsensor/etbe/in/misspelt", "1", qos=1, hostname="127.0.0.1", port=broker_port)
    return daemon, query


def chosen_variables(query):
    """The first value that Grafana would offer for each."""
    chosen = {"__rate_interval": "1m"}
    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            source = Template(variable["query"]).substitute(chosen)
            series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", source).groups()
            offered = wait_until(lambda series=series: query(series), series)
            chosen[variable["name"]] = min(labels[label] for labels, _ in offered)
    return chosen


def labels_with_data(query, expression):
    """Waits for series that are not NaN, and returns the names of their labels."""
    found = wait_until(lambda: [labels for labels, value in query(expression) if math.isfinite(value)], expression)
    return {name for labels in found for name in labels}


def test_every_query_runs_against_the_real_daemon(tmp_path):
    manual = re.findall(
        r"^\| .+\? \| `(.+)` \|$", (ROOT / "docs/reference/metrics.md").read_text("utf-8"), re.MULTILINE
    )
    assert manual
    with ExitStack() as stack:
        daemon, query = start_stack(stack, tmp_path)
        labels_with_data(query, 'ALERTS{alertname="SoftsensorLabOverdue", unit="etbe", signal="isobutene_hplc"}')
        labels_with_data(query, 'ALERTS{alertname="SoftsensorDroppingMessages", reason="unknown_topic"}')
        labels_with_data(query, 'ALERTS{alertname="SoftsensorOffSpec", estimate="etbe_out"}')
        labels_with_data(query, 'ALERTS{alertname="SoftsensorHeadingOffSpec", estimate="etbe_soon"}')
        unfounded = "Softsensor(Down|Silent|Disconnected|BlindInStandby|JournalFailing|Restarting|Flapping)"
        wait_until(lambda: not query(f'ALERTS{{alertname=~"{unfounded}"}}'), "no unfounded alert")

        variables = chosen_variables(query)
        for target in (target for panel in DASHBOARD["panels"] for target in panel["targets"]):
            labels = labels_with_data(query, Template(target["expr"]).substitute(variables))
            assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= labels
        for expression in (*(rule["expr"] for rule in RULES), *manual):
            query(expression)  # fails if Prometheus refuses it
        named = set(re.findall(r"softsensor_\w+", json.dumps([RULES, DASHBOARD, manual])))
        assert [name for name in named if not query(name)] == []
        assert output_of("promtool", "check", "metrics", stdin=fetch(f"http://{daemon}/metrics")) == ""
