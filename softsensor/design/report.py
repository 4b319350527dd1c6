"""A review in plain words."""

import math
from collections import Counter
from collections.abc import Iterator

from softsensor.config.units import difference_unit
from softsensor.design.inputs import Held
from softsensor.design.precision import Addition, quantities
from softsensor.design.reference import Reference
from softsensor.design.review import Knowledge, Review
from softsensor.design.trials import chosen_observer, other_observers
from softsensor.design.words import amount, duration, sentences, table
from softsensor.errors import joined
from softsensor.models.accuracy import short_key
from softsensor.models.observability.unknowns import Hidden

_MOST_ADDITIONS = _MOST_NAMES = 3
_NOTABLE_SHARE = 0.05  # of a variance


def report(review: Review) -> Iterator[str]:
    """Section by section, as each is worked out. One with nothing to say is left out."""
    sections = {
        "Operating point": _operating_point,
        "What the sensors determine": _determined,
        f"The chosen observer, {review.chosen}": chosen_observer,
        "Other observers": other_observers,
        "Error budget": _budget,
        "Where another online sensor would help": _additions,
        "Faults that would be noticed": _faults,
        "Likely slips": _slips,
    }
    for title, section in sections.items():
        if lines := list(section(review)):
            yield "\n".join([title, *(f"  {line}".rstrip() for line in lines), ""])


def _operating_point(review: Review) -> Iterator[str]:
    config, reference = review.config, review.reference
    rows = {name: held for name, held in review.inputs.items() if held}
    if reference and reference.at_set_point and config.control:
        name = config.control.input
        rows[name] = Held(
            reference.u[review.model.inputs.index(name)], f"holds {config.control.output} at its set point"
        )
    yield from table(
        [(name, amount(value, config.signals[name].unit, 3), origin) for name, (value, origin) in rows.items()]
    )
    if reference:
        yield from sentences(_conditions(review, reference))
        return
    missing = [name for name, held in review.inputs.items() if not held]
    problem = f"There is no value for {joined(missing)}" if missing else "The model has no solution at these inputs"
    yield from sentences(
        [
            f"{problem}, so only the structure is checked. "
            "For settling times and noise, pass --log FILE, or give typical values under [simulation.inputs]."
        ]
    )


def _conditions(review: Review, reference: Reference) -> Iterator[str]:
    if reference.steady:
        yield "The plant is taken at its steady state."
    else:
        yield f"No steady state was found, so the plant runs from its first guess for {duration(reference.duration)}."
        yield "The noise below is that halfway through."
    if review.model.unknown_reactions:
        yield "A reaction without a rate law is taken to convert about half of its scarcest reactant."


def _determined(review: Review) -> Iterator[str]:
    model = review.model
    sets = {"online sensors": model.online}
    if model.lab:
        sets["with the lab"] = model.used
    columns = [review.knowledge(sensors) for sensors in sets.values()]
    published = {estimate.quantity for estimate in model.estimates} | {
        f.name for f in model.fields if f.role != "state" or f in model.only_for_a_start
    }
    rows, causes = [("", *sets)], dict[str, list[str]]()
    for i, (quantity, *known) in enumerate(zip(quantities(model), *columns, strict=True)):
        is_estimate = i < len(model.estimates)
        if is_estimate or quantity.name not in published:
            label = quantity.name if is_estimate else f"{quantity.name} (disturbance)"
            rows.append((label, *(_verdict(one, quantity.unit) for one in known)))
            if known[-1].hidden:
                causes.setdefault(f"Nothing here pins down {_cause(known[-1].hidden)}", []).append(quantity.name)
            elif known[0].hidden:
                causes.setdefault(f"Only the lab pins down {_cause(known[0].hidden)}", []).append(quantity.name)
    yield from table(rows)
    yield from sentences(f"{cause}. That affects {joined(names)}." for cause, names in causes.items())
    if any(field.role == "offset" for field in model.fields):
        yield from sentences(
            ["An offset shows only while what its sensor measures is known, as before a reaction starts."]
        )
    if review.reference and any(one.sd is not None and not one.hidden for one in columns[-1]):
        after = duration(review.reference.duration)
        yield from sentences(
            [f"± is the sd that a Kalman filter reaches in {after} with this config's noise and drifts."]
        )


def _verdict(known: Knowledge, unit: str) -> str:
    if known.hidden:
        return "no"
    word = "by the model" if known.model_alone else "yes"
    return word if known.sd is None else f"{word}, ±{amount(known.sd, unit)}"


def _cause(hidden: Hidden) -> str:
    guesses = [f"the first guess of {joined(hidden.first_guesses)}"] if hidden.first_guesses else []
    rates = [f"the rate of {name!r}" for name in hidden.rates]
    causes = [*hidden.disturbances, *rates, *guesses]
    return joined(causes) + (", which can be mistaken for each other" if hidden.disturbances and rates else "")


def _budget(review: Review) -> Iterator[str]:
    if not any(budget.shares for budget in review.budgets):
        return
    rows, overall = [("", "sd", "its variance comes from")], Counter[str]()
    for estimate, (sd, shares) in zip(review.model.estimates, review.budgets, strict=True):
        largest = [one for one in Counter(shares).most_common(_MOST_NAMES) if one[1] >= _NOTABLE_SHARE]
        others, rest = sum(shares.values()) - sum(share for _, share in largest), max(1 - sum(shares.values()), 0.0)
        parts = [*((short_key(name), share) for name, share in largest), ("others", others), ("noise and drift", rest)]
        listed = ", ".join(f"{name} {100 * share:.0f} %" for name, share in parts if share >= 0.005)
        rows.append((estimate.name, f"±{amount(sd, estimate.unit)}", listed))
        overall.update(shares)
    yield from table(rows)
    [(name, share)] = overall.most_common(1)
    if share < _NOTABLE_SHARE * len(review.budgets):
        yield "No single instrument or number matters much, so calibrating one would hardly narrow the bands."
    elif name in review.config.signals:
        yield from sentences([f"Calibrating {name} would narrow the bands most. Then give it a smaller `accuracy`."])
    elif name in review.config.parameters:
        yield from sentences([f"A better value for {name} would narrow the bands most. Then give it a smaller `sd`."])
    else:
        advice = "give it its `sd`" if name.startswith("parameters.") else "make it a parameter with its `sd`"
        yield from sentences([f"A better value for {short_key(name)} would narrow the bands most. Then {advice}."])


def _additions(review: Review) -> Iterator[str]:
    if review.additions:
        yield from sentences(map(_addition, review.additions[:_MOST_ADDITIONS]))
    elif review.reference:
        yield "One more would change little."


def _addition(addition: Addition) -> str:
    signal, determines, narrows = addition
    gains = [f"determine {joined(determines)}"] if determines else []
    most = [name for name in sorted(narrows, key=narrows.__getitem__) if name not in determines][:_MOST_NAMES]
    if most:
        gains.append("cut the sd of " + joined(f"{name} by {min(1 - narrows[name], 0.99):.0%}" for name in most))
    place = f" at {signal.at}" if signal.at else ""
    return f"{signal.measures}{place}, read to ±{amount(signal.noise, signal.unit)}, would {', and '.join(gains)}."


def _faults(review: Review) -> Iterator[str]:
    if (found := review.exposures) is None or review.reference is None:
        return
    config, rows = review.config, [("an error in", "if it is sudden", "if it is there from the start")]
    for name, *sizes, _ in found.each:
        unit = difference_unit((config.signals.get(name) or config.parameters[name]).unit)
        sudden, gradual = ("never" if math.isinf(size) else f"from {amount(size, unit)}" for size in sizes)
        rows.append((name, sudden, gradual))
    yield from table(rows)
    notes = [f"These cannot be told apart while the inputs are steady: {joined(group)}." for group in found.confused]
    if unsafe := [one.name for one in found.each if one.misleads]:
        notes.append(f"An error in {joined(unsafe)} can put an estimate outside its band before it is noticed.")
    yield from sentences([f"That is within {duration(review.reference.duration)}. Moving inputs show more.", *notes])


def _slips(review: Review) -> Iterator[str]:
    return sentences(review.slips)
