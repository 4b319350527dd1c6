"""A learned unit's config from the tags of some logs. It needs no model, so it can run as it is written."""

from collections.abc import Sequence
from statistics import median_low

from softsensor.config.learned import MOST_INPUTS, MOST_QUANTITIES
from softsensor.design.starter.tags import Entry, duration_text, free_name, identity, inline, is_lab, key_text, timing
from softsensor.logs import TagSummary
from softsensor.logs.names import fold
from softsensor.models.values import FUNCTIONS

EXAMPLE = "learned"
_USUAL_PERIOD, _DAY, _WINDOW_IN_DELAYS = 30.0, 86400.0, 3
_TAKEN = ("time", "quality", "reasons", "pi", "R", *FUNCTIONS)
_NO_LAB = (
    '# FILL IN: no tag looks like a lab result. Give the one to learn measures = "FILL_IN_quantity" and lab = true.'
)


def learned_config(tags: Sequence[TagSummary]) -> str:
    labs = [tag for tag in tags if is_lab(tag, tags)]
    inputs = [tag for tag in tags if tag not in labs]
    names, signals, estimates = {fold(name) for name in _TAKEN}, [], []

    def named(wanted: str, own: TagSummary) -> str:
        names.add(fold(name := free_name(wanted, names, {tag.name for tag in tags if tag is not own})))
        return name

    for place, tag in enumerate(inputs):
        signals.append("# " * (place >= MOST_INPUTS) + _line(named(tag.name, tag), tag, {}))
    for place, tag in enumerate(labs):
        quantity, spare = named(tag.name, tag), "# " * (place >= MOST_QUANTITIES)
        line = _line(named(f"{quantity}_lab", tag), tag, {"measures": quantity, "lab": True, **timing(tag)})
        signals.append(spare + line + " # FILL IN: its delay, if its times are those of sampling" * (tag.delay is None))
        estimates.append(f"{spare}{key_text(quantity)} = {inline(quantity)}")
    period = median_low([tag.period for tag in inputs if tag.period] or [_USUAL_PERIOD])
    window = _WINDOW_IN_DELAYS * max((tag.delay or 0 for tag in labs), default=0)
    return "\n".join(
        [
            "# A plant without a model: what each lab signal `measures` is learned from all the other signals.",
            "",
            'name = "reactor"',
            f'period = "{duration_text(period)}" # time between estimates',
            *[f'window = "{duration_text(window)}" # how late a result may come'] * (window > max(_DAY, 64 * period)),
            "",
            "[reactor]",
            'kind = "learned"',
            "",
            f"# Remove any input that is worked out from the lab results. It takes {MOST_INPUTS} inputs at most.",
            "[signals]",
            *signals,
            *[_NO_LAB] * (not labs),
            "",
            "[estimates]",
            *(estimates or ['estimate = "FILL_IN_quantity" # FILL IN: what the lab signal measures']),
            "",
        ]
    )


def _line(name: str, tag: TagSummary, more: Entry) -> str:
    return f"{key_text(name)} = {inline(identity(name, tag) | more)}"
