"""The examples in the manual work, and its links lead somewhere."""

import re
import shlex
import shutil
import tomllib

import pytest

from softsensor.config.load import load_config, parse_config
from softsensor.engine.engine import Engine
from tests.support.environment import ROOT, softsensor
from tests.support.units import rmse, run, simulated

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links(page):
    """Each link within the project: the file, and the anchor if it has one."""
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def broken_links(page):
    return [(to, anchor) for to, anchor in links(page) if not to.exists() or (anchor and anchor not in anchors(to))]


def test_the_python_examples_run(capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    frames, steps = blocks("guides/python.md", "python")
    exec(frames, {})
    assert "ethanol_hplc" in capsys.readouterr().out
    exec(steps, {})
    assert float(capsys.readouterr().out.split()[0]) == pytest.approx(2.1, abs=0.05)


def printed_by(page, folder):
    """Runs the page's commands there."""
    commands = [shlex.split(line)[1:] for block in blocks(page, "sh") for line in block.splitlines()]
    done = [softsensor(*command, cwd=folder) for command in commands]
    assert [one.stderr for one in done if one.returncode] == []
    return " ".join(" ".join(one.stdout for one in done).split())


def test_the_forecasts_of_the_manual_beat_no_change(tmp_path):
    (tmp_path / "batch.toml").write_text(*blocks("guides/forecasts.md", "toml"))
    printed = printed_by("guides/forecasts.md", tmp_path)
    for name in ("conversion_soon", "done min"):
        _, _, error, _, _, without_change = printed.rpartition(f" {name} ")[2].split()[:6]
        assert float(error) < float(without_change) / 2


def test_the_hindsight_of_the_manual_is_scored_only_against_what_it_has_not_used(tmp_path):
    shutil.copytree(ROOT / "replay_data" / "etbe", tmp_path / "replay_data" / "etbe")
    printed = printed_by("guides/hindsight.md", tmp_path)
    assert "No scores: hindsight has used the lab results" in printed
    assert re.findall(r"(\w+_hplc) mol/L \d+", printed) == ["ethanol_hplc"]
    assert 'id="hindsight"' in (tmp_path / "hindsight.html").read_text(encoding="utf-8")


def test_the_equations_of_the_manual_give_estimates_with_a_band():
    [fermenter] = blocks("reference/models.md", "toml")
    assert Engine(parse_config(tomllib.loads(fermenter))).with_sd == ["substrate", "growth_rate"]


def test_the_tank_of_the_manual_follows_its_simulation():
    [tank], [simulation] = blocks("start/reactor.md", "toml"), blocks("guides/simulate.md", "toml")
    config = parse_config(tomllib.loads(tank + simulation))
    samples, truths = simulated(config)
    assert rmse(run(config, samples)[480:], truths[480:], "A") < 0.05


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_a_link_to_a_missing_file_or_heading_is_found(tmp_path):
    page = tmp_path.resolve() / "page.md"
    page.write_text("# 1. Run `fit`\n```\n# remark\n```\n[a](#1-run-fit) [b](page.md#remark) [c](#gone) [d](gone.md)")
    assert broken_links(page) == [(page, "remark"), (page, "gone"), (page.with_name("gone.md"), "")]


def test_the_contents_list_every_page():
    contents = ROOT / "docs" / "README.md"
    listed = {to for to, _ in links(contents)}
    assert set(PAGES) - listed == {ROOT / "README.md", contents}


def test_the_learned_unit_of_the_manual_can_run():
    [column] = blocks("guides/learned.md", "toml")
    assert Engine(parse_config(tomllib.loads(column))).with_sd == ["butane"]


def test_the_batch_and_the_instruments_of_the_manual_can_run():
    [batch], [instruments] = blocks("guides/batches.md", "toml"), blocks("guides/instruments.md", "toml")
    assert Engine(parse_config(tomllib.loads(batch))).model.batch_inputs == [1, 2]
    signals = {f"signals.{name}": one for name, one in tomllib.loads(instruments)["signals"].items()}
    assert Engine(load_config("anhydride-tank", signals)).model.field("T_1 offset")
