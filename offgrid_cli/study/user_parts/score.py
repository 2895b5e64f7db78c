"""The user's own score: `score(estimate_deg, true_deg)`, which returns a number for one trial."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from offgrid_cli.errors import ModelError, warn
from offgrid_cli.model.simulation.streams import Streams, digest
from offgrid_cli.scoring.outcomes import Outcomes, is_source
from offgrid_cli.study.user_parts.function import UserFunction, error_with_traceback
from offgrid_cli.study.user_parts.section import Section
from offgrid_cli.types import Real

TEST_ERROR_DEG = 0.001  # It is not zero, because a score may take its logarithm.
LONGEST_QUOTE = 60  # characters of a wrong value that a message shows


@dataclass(frozen=True)
class UserScore:
    """Applies the user's function to stored results.

    The function may also take `found_deg`, which has every estimate even if their number is wrong. It is then called
    for failed trials too. And it may take `rng`, which gives every method the same numbers in one trial.
    """

    function: UserFunction
    section: Section
    """How the config names the function and its options."""
    seed: int

    @property
    def key(self) -> str:
        """A hash of the function's code and options."""
        return digest(self.function.identity)

    def __call__(self, outcomes: Outcomes) -> Real:
        """Return the score of each of one method's trials. It is NaN for a trial that is left out."""
        streams = Streams(digest(self.seed, "score"))
        miscounted_trials = outcomes.miscounts[:, 0]
        counts = is_source(outcomes.truth).sum(axis=1)
        values = np.full(len(counts), np.nan)
        sees_all_estimates = "found_deg" in self.function.wanted_extras
        for row in np.flatnonzero((outcomes.found > 0) | sees_all_estimates).tolist():
            trial = int(outcomes.trial[row])
            matched = outcomes.estimate[row, : counts[row]]
            found = matched if outcomes.found[row] else matched[:0]
            if sees_all_estimates:
                start, stop = np.searchsorted(miscounted_trials, [trial, trial + 1])
                found = outcomes.miscounts[start:stop, 1:] if stop > start else found
            values[row] = self._of_trial(matched, outcomes.truth[row, : counts[row]], found, trial, streams)
        return values

    def try_on(self, truth: Real) -> None:
        """Raise a ModelError if the function fails on an estimate that is close to this truth of trial 0."""
        estimate = truth + TEST_ERROR_DEG
        value = self._of_trial(estimate, truth, estimate, 0, Streams(digest(self.seed, "score")))
        if math.isnan(value):
            warn("the score returned None for a good estimate, which leaves that trial out. Does it lack a `return`?")

    def _of_trial(self, matched: Real, truth: Real, found: Real, trial: int, streams: Streams) -> float:
        """Call the function on one trial's locations, which have a row each. Check its value, and return it."""
        extras: dict[str, Any] = {}
        if "found_deg" in self.function.wanted_extras:
            extras["found_deg"] = _as_argument(found)
        if "rng" in self.function.wanted_extras:
            extras["rng"], _ = streams.start(trial)
        try:
            value = self.function(_as_argument(matched), _as_argument(truth), **extras)
        except (Exception, SystemExit) as error:
            raise error_with_traceback(f"the score failed in trial {trial}", error) from None
        if value is None:
            return math.nan
        if isinstance(value, np.ndarray | np.generic) and value.size == 1:
            value = value.item()
        if len(found) == 0 and isinstance(value, float) and math.isnan(value):  # It comes from the missing estimates.
            return math.nan
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            shown = " ".join(str(value).split())[:LONGEST_QUOTE]
            raise ModelError(
                f"the score returned `{shown}` in trial {trial}. Return one finite number, or None to leave it out."
            )
        return float(value)


def _as_argument(locations: Real) -> Real:
    """Return a copy of some locations for the user's function: plain angles, or a row each for several coordinates."""
    return np.array(locations[:, 0] if locations.shape[1] == 1 else locations)
