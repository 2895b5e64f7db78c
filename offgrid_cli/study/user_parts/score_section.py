"""From a config's `score` to the user's own score at one point of the sweep."""

from typing import Any

from offgrid_cli.model.trials import TrialSource
from offgrid_cli.study.config import Config
from offgrid_cli.study.reading.raw_config import ConfigError, errors_at
from offgrid_cli.study.sweeping.sweeps import Axis
from offgrid_cli.study.user_parts.finder import PartFinder
from offgrid_cli.study.user_parts.score import UserScore
from offgrid_cli.study.user_parts.section import SCORE, checked_section, names_a_function


def swept_key_of_score(axes: list[Axis]) -> str | None:
    """Return the first key under `sweep` that changes the score, or None if there is none."""
    for axis in axes:
        if any(change.target.keys[0][0] == "score" for value in axis.values for change in axis.changes(value)):
            return axis.target.name
    return None


def build_score(
    data: dict[str, Any], config: Config, source: TrialSource, finder: PartFinder, swept_key: str | None
) -> UserScore | None:
    """Return the user's own score at one point of the sweep, or None if the config has none.

    The score is tried on an estimate that is close to the truth, so that most faults show before the run starts.
    `data` is the point's config before it was checked, and `swept_key` is the result of `swept_key_of_score`.
    """
    if not names_a_function(data.get("score")):
        if config.score and config.score.measure == "function":
            raise ConfigError(SCORE, 'it names no function. Write it as {function: "mine.py:score"}.')
        if swept_key:
            raise ConfigError(
                ("sweep", swept_key), "a built-in score is the same at every point of a run. Set it outside `sweep`."
            )
        return None
    try:
        section = checked_section(data["score"])
    except ValueError as error:
        raise ConfigError(SCORE, f"{error}.") from None
    assert section is not None
    score = finder.score(section, config.seed)
    with errors_at(*SCORE):
        score.try_on(source.draw(0).locations)
    return score
