"""A config's `score` and `reference`, checked against its sweep and its methods."""

from offgrid_cli.errors import suggest
from offgrid_cli.study.config import Config
from offgrid_cli.study.reading.raw_config import Fault
from offgrid_cli.study.sweeping.sweeps import Axis


def check_references(config: Config, axes: list[Axis], labels: list[str]) -> None:
    """A key that `--set` has fixed is no longer swept, so any key of the config passes."""
    swept = {axis.target.name: axis.values for axis in axes}
    for key in config.score.pool if config.score else ():
        if key not in swept:
            raise Fault(("score", "pool"), f"`{key}` is not swept. {suggest(key, swept) if swept else 'Remove it.'}")
    for index, curve in enumerate(config.reference or ()):
        where = ("reference", index)
        if curve.method not in (None, *labels):
            raise Fault(
                (*where, "method"), f"no method is labelled `{curve.method}`. {suggest(str(curve.method), labels)}"
            )
        for key, value in curve.at.items():
            values = value if isinstance(value, list) else [value]
            if key not in (*swept, "source") and key.partition(".")[0] not in Config.model_fields:
                raise Fault((*where, "at", key), f"it is not swept. {suggest(key, [*swept, 'source'])}")
            if isinstance(value, list) and len(value) != len(curve.values):
                raise Fault(
                    (*where, "at", key), f"it has {len(value)} values for {len(curve.values)} points. Give one each."
                )
            kind = str if key in swept and isinstance(swept[key][0], str) else int | float
            if not all(isinstance(one, kind) for one in values):
                raise Fault((*where, "at", key), "give values like the sweep's: numbers, or names.")
        if len(curve.values) > 1 and not any(isinstance(value, list) for value in curve.at.values()):
            raise Fault((*where, "at"), "say where the points are, as in {snr_db: [0, 10]}.")
