from softsensor.config.reference import reference
from tests.support.environment import ROOT


def test_the_config_reference_is_current_and_explains_every_key():
    assert (ROOT / "docs/reference/config.md").read_text(encoding="utf-8") == reference(), "run `make docs`"
    assert [line for line in reference().splitlines() if line.endswith("|  |")] == []


def test_an_inherited_key_is_explained_once_and_named_wherever_it_may_stand():
    text = reference()
    assert (text.count("Standard deviation of the first guess"), text.count("| `date_order` |")) == (1, 1)
    assert "`drift`" in text.partition("## `parameters.NAME`")[2].partition("##")[0]
