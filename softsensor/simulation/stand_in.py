"""Another config's reactor as the plant, for a unit that has no equations of its own."""

from softsensor.config.learned import Learned
from softsensor.config.load import load_config
from softsensor.config.schema import Config
from softsensor.errors import InputError, suggest


def acted_out(config: Config) -> Config:
    """The config whose model and instruments are simulated. It has all of `config`'s signals and estimates."""
    if (path := config.simulation.plant) is None:
        if isinstance(config.reactor, Learned):
            problem = "is missing, and a learned unit has no equations to simulate. Name a config or example that has."
            raise config.error("simulation.plant", problem)
        return config
    written = config.document["simulation"]
    assert isinstance(written, dict)
    settings: dict[str, object] = {"period": config.period}
    for key in written.keys() - {"plant"}:
        entries = written[key].items() if isinstance(written[key], dict) else [("", written[key])]
        settings |= {f"simulation.{key}.{name}".rstrip("."): value for name, value in entries}
    try:
        plant = load_config(path, settings)
    except InputError as error:
        raise config.error("simulation.plant", str(error)) from None
    if plant.simulation.plant or isinstance(plant.reactor, Learned):
        raise config.error("simulation.plant", f"{plant.source} is not simulated from equations. Name one that is.")
    signals = [{name: signal.unit for name, signal in one.signals.items()} for one in (config, plant)]
    estimates = [{name: one.estimate_units[name] for name in one.estimates} for one in (config, plant)]
    for table, (own, its) in (("signals", signals), ("estimates", estimates)):
        for name, unit in own.items():
            if name not in its:
                raise config.error(f"{table}.{name}", f"the simulated plant lacks it. {suggest(name, its)}")
            if unit != its[name]:
                raise config.error(f"{table}.{name}.unit", f"the simulated plant has it in {its[name]!r}. Use that.")
    return plant
