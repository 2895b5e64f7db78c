"""Which method wins, ties or loses at a point of a run. All figures, tables and sentences take their verdicts here."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from offgrid_cli.folder.run import Run
from offgrid_cli.scoring.intervals import TAIL_PROBABILITY
from offgrid_cli.scoring.ranking import has_winner

Verdict = Literal["wins", "ties", "unclear", "far behind", "loses", ""]
"""How a method compares with the others at one point. It is empty if there is nothing to compare."""

Record = dict[Any, Any]
"""One row of a run's table, by column name."""

# No test may tell two methods apart although one has far more error, as when that comes from a few outliers. Up to the
# first of these ratios, the two are level, and above the second, one is far behind. Both are judgements.
LEVEL_RATIO = 1.1
FAR_BEHIND_RATIO = 2.0


class Standing(NamedTuple):
    """One method's verdict, and the rival that is ahead of it by the largest factor, if one is."""

    verdict: Verdict = ""
    factor: float = 1.0
    rival: str = ""


def decided_pairs(run: Run) -> pd.DataFrame:
    """Return the run's pairs.csv, with the column `better` as the one test of all its pairs decides it.

    Folders of earlier formats have the result of another test in that column.
    """
    pairs = _fill_in_missing_tests(run.pairs)
    ratios = pairs["rmse_ratio"].to_numpy(float)
    ahead = np.where(ratios < 1, pairs["method"], pairs["rival"])
    return pairs.assign(better=np.where(has_winner(ratios, pairs["p_value"].to_numpy(float)), ahead, ""))


def standings(pairs: list[Record], errors: Mapping[str, tuple[float, ...]]) -> dict[str, Standing]:
    """Return each method's standing at one point, from the rows of `decided_pairs` there.

    `errors` has, by each method's label, the figures that tables may show for it. They are NaN if all its trials
    failed. A method is not called level if it shows more error than one that is beaten, because that would mislead.
    """
    num_wins: Counter[str] = Counter()
    defeats: dict[str, tuple[float, str]] = {}
    deficits = dict.fromkeys(errors, (1.0, ""))
    for pair in pairs:
        ratio = pair["rmse_ratio"]
        ahead, behind = (pair["method"], pair["rival"]) if ratio < 1 else (pair["rival"], pair["method"])
        factor = max(ratio, 1 / ratio) if ratio else math.inf
        if pair["better"]:
            num_wins[ahead] += 1
            defeats[behind] = max(defeats.get(behind, (0.0, "")), (factor, ahead))
        elif factor < math.inf or (errors[ahead][0] == 0 and errors[behind][0] > 0):
            # Any other infinite factor only stands in for a ratio that format 1 did not store.
            deficits[behind] = max(deficits[behind], (factor, ahead))

    answered = [label for label, figures in errors.items() if not math.isnan(figures[0])]
    found = {}
    for label in errors:
        if len(errors) < 2 or not answered:
            found[label] = Standing()
        elif label not in answered:
            found[label] = Standing("loses", math.inf, min(answered, key=errors.__getitem__))
        elif label in defeats:
            found[label] = Standing("loses", *defeats[label])
        elif num_wins[label] == len(errors) - 1:
            found[label] = Standing("wins")
        else:
            factor, rival = deficits[label]
            beaten = [errors[other] for other in defeats if other in answered]
            trails_a_loser = factor > 1 and any(np.greater_equal(errors[label], figures).any() for figures in beaten)
            verdict: Verdict = "unclear" if factor > LEVEL_RATIO or trails_a_loser else "ties"
            found[label] = Standing("far behind" if factor > FAR_BEHIND_RATIO else verdict, factor, rival)
    return found


def _fill_in_missing_tests(pairs: pd.DataFrame) -> pd.DataFrame:
    """Return the table of pairs.csv with `p_value` and `rmse_ratio` filled in, if it is from an old run folder.

    Format 1 of the folder has only each RMSE difference and its 95% interval. The interval's half-width is the standard
    error times a quantile of Student's t (`stdtrit`). That gives the t statistic, and the t distribution (`stdtr`)
    gives its two-sided p-value. The ratio cannot be recovered, so it is set to 0 or infinity, which says only which
    method is ahead.
    """
    if pairs["p_value"].notna().all():
        return pairs
    difference = pairs["rmse_difference_deg"].to_numpy(float)
    degrees_of_freedom = pairs["trials"].to_numpy(float) - 1
    with np.errstate(all="ignore"):
        half_width = pairs["difference_high_deg"].to_numpy(float) - difference
        t_statistic = np.abs(difference) * stdtrit(degrees_of_freedom, 1 - TAIL_PROBABILITY) / half_width
    p_values = np.where(pairs["better"] != "", 2 * stdtr(degrees_of_freedom, -t_statistic), 1)
    return pairs.assign(p_value=np.nan_to_num(p_values, nan=1), rmse_ratio=np.where(difference < 0, 0, np.inf))
