import json
import re
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

from softsensor.config.json_schema import json_schema
from softsensor.config.load import example_names, load_config, parse_config
from softsensor.errors import ConfigError
from tests.support.environment import invoke

DOCS = Path(__file__).parents[2] / "docs"
VALIDATOR = Draft202012Validator(json.loads(json_schema()))


def test_it_takes_every_example_and_every_part_of_a_config_in_the_manual():
    Draft202012Validator.check_schema(VALIDATOR.schema)
    for name in example_names():
        VALIDATOR.validate(load_config(name).document)
    base, taken = load_config("series-cstr").document, 0
    for page in DOCS.rglob("*.md"):
        for block in re.findall(r"(?s)```toml\n(.*?)```", page.read_text("utf-8")):
            try:
                parse_config(document := base | tomllib.loads(block))
            except (ConfigError, tomllib.TOMLDecodeError):
                continue
            taken += 1
            assert VALIDATOR.is_valid(document), (page, block)
    assert taken > 10


@pytest.mark.parametrize(
    "mistake", [{"perod": 30}, {"observer": "kalman"}, {"signals": {"T": {"nois": 1}}}, {"period": []}]
)
def test_it_refuses_a_mistake(mistake):
    assert not VALIDATOR.is_valid(load_config("etbe").document | mistake)


def test_init_refers_to_it(tmp_path):
    (tmp_path / "configs").mkdir()
    invoke("init", "etbe", "--out", str(tmp_path / "configs/mine.toml"))
    directive, where = (tmp_path / "configs/mine.toml").read_text("utf-8").splitlines()[0].split()
    assert (directive, (tmp_path / "configs" / where).read_text("utf-8")) == ("#:schema", json_schema())
