"""Checking a config's `score` and `reference` (published results to draw beside ours) against its sweep and methods."""

from typing import Any

from offgrid_cli.errors import suggest
from offgrid_cli.study.config import Config, ReferenceConfig
from offgrid_cli.study.reading.raw_config import ConfigError, Key
from offgrid_cli.study.sweeping.sweeps import Axis


def check_references(config: Config, axes: list[Axis], labels: list[str]) -> None:
    """Refuse a config whose `score` or `reference` names a swept key or a method that the study does not have.

    `score.pool` lists swept keys whose trials are scored together. `reference` lists published results to draw beside
    the study's own. `axes` are the swept keys with their values, and `labels` are the methods' labels.
    """
    swept = {axis.target.name: axis.values for axis in axes}
    if config.score:
        for name in config.score.pool:
            if name not in swept:
                advice = suggest(name, swept) if swept else "Remove it."
                raise ConfigError(("score", "pool"), f"`{name}` is not swept. {advice}")
    for index, curve in enumerate(config.reference or []):
        if curve.method is not None and curve.method not in labels:
            advice = suggest(curve.method, labels)
            raise ConfigError(("reference", index, "method"), f"no method is labelled `{curve.method}`. {advice}")
        _check_coordinates(curve, swept, ("reference", index, "at"))


def _check_coordinates(curve: ReferenceConfig, swept: dict[str, list[Any]], key: Key) -> None:
    """Check that `curve.at` gives a position in the sweep for each value of a published reference curve.

    For example, `values: [1.2, 0.4]` may go with `at: {snr_db: [0, 10]}`. `swept` has the values of each swept key, and
    `key` is the config path for errors. Any key of the config is accepted in `at`, swept or not, because `--set` may
    have fixed a key that the file sweeps.
    """
    num_points = len(curve.values)
    for name, given in curve.at.items():
        is_config_key = name.partition(".")[0] in Config.model_fields
        if name not in swept and name != "source" and not is_config_key:
            raise ConfigError((*key, name), f"it is not swept. {suggest(name, [*swept, 'source'])}")
        if isinstance(given, list) and len(given) != num_points:
            raise ConfigError((*key, name), f"it has {len(given)} values for {num_points} points. Give one each.")
        coordinates = given if isinstance(given, list) else [given]
        is_swept_by_name = name in swept and isinstance(swept[name][0], str)
        expected_type = str if is_swept_by_name else int | float
        if not all(isinstance(coordinate, expected_type) for coordinate in coordinates):
            raise ConfigError((*key, name), "give values like the sweep's: numbers, or names.")
    if num_points > 1 and not any(isinstance(given, list) for given in curve.at.values()):
        raise ConfigError(key, "say where the points are, as in {snr_db: [0, 10]}.")
