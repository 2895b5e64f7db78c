from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from offgrid_cli import run
from offgrid_cli.model.spaces.one_angle import AZIMUTH, BROADSIDE
from offgrid_cli.scoring import intervals
from offgrid_cli.scoring.matching import match
from tests.support import PAPER


@given(st.integers(1, 5), st.integers(1, 6), st.booleans(), st.integers(0, 10**6))
def test_matching_is_the_best_assignment(sources, found, planar, seed):
    rng = np.random.default_rng(seed)
    truth, answer = (rng.uniform(-360, 360, size) / (1 if planar else 4) for size in (sources, found))
    space = AZIMUTH if planar else BROADSIDE
    costs = space.difference(answer[None], truth[:, None]) ** 2
    if found >= sources:
        best = min(costs[range(sources), choice].sum() for choice in permutations(range(found), sources))
    else:  # every angle is used, and the other sources take their nearest
        extra = costs - costs.min(axis=1, keepdims=True)
        best = costs.min(axis=1).sum() + min(
            extra[choice, range(found)].sum() for choice in permutations(range(sources), found)
        )
    matched = match([answer[:, None]], truth[None, :, None], space)[0, :, 0]
    assert np.sum(space.difference(matched, truth) ** 2) == pytest.approx(best)


def coverage(interval, count, outliers):
    rng = np.random.default_rng(0)
    errors = rng.standard_normal((2000, count, 2)) * np.where(rng.random((2000, count, 1)) < outliers, 30, 1)
    _, low, high = np.array([interval(np.mean(one**2, axis=1)) for one in errors]).T
    true = np.sqrt(1 + outliers * 899)
    return np.mean((low < true) & (true < high))


@pytest.mark.parametrize(("count", "outliers"), [(10, 0), (100, 0), (400, 0.05)])
def test_the_rmse_interval_covers(count, outliers):
    assert 0.92 < coverage(intervals.root_mean, count, outliers) < 0.98


def test_with_a_handful_of_outliers_it_covers_less_but_more_than_students():
    student = coverage(lambda squares: np.sqrt(np.maximum(intervals.mean(squares), 0)), 100, 0.05)
    assert coverage(intervals.root_mean, 100, 0.05) > student + 0.05


def test_intervals_match_scipy():
    a, b = np.random.default_rng(0).exponential(size=(2, 41))
    assert intervals.mean(a)[1:] == pytest.approx(stats.ttest_1samp(a, 0).confidence_interval())
    assert intervals.proportion(3, 41)[1:] == pytest.approx(stats.binomtest(3, 41).proportion_ci(method="wilson"))
    for count in (6, 7, 20, 41):
        assert intervals.median(a[:count])[1:] == pytest.approx(stats.quantile_test(a[:count]).confidence_interval())
    difference, *limits = intervals.rmse_difference(a, b)
    assert difference == pytest.approx(np.sqrt(a.mean()) - np.sqrt(b.mean()))
    assert np.multiply(limits, np.sqrt(a.mean()) + np.sqrt(b.mean())) == pytest.approx(
        stats.ttest_rel(a, b).confidence_interval()
    )


def test_the_summary_of_known_answers(inline, here):
    answers = iter([[11, 19], [10], [10, 40], [], [22, 9]])
    methods = [{"name": "known", "function": lambda observation: next(answers)}]
    result = run(PAPER | {"sources": {"doas": [20, 10]}, "trials": 5, "methods": methods})
    (row,) = result.summary.to_dict("records")
    errors = np.array([[-1, 1], [-10, 0], [20, 0], [2, -1]])
    assert (row["trials"], row["failures"], row["p_resolved"], row["p_outlier"]) == (5, 1, 0.4, 0.5)
    assert row["rmse_deg"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert (row["bias_deg"], row["largest_bias_deg"]) == (errors.mean(), 2.75)
    assert row["median_error_deg"] == pytest.approx((np.sqrt(2.5) + np.sqrt(50)) / 2)
    assert result.estimates["estimate_deg"].fillna(-1).tolist() == [19, 11, 10, 10, 40, 10, -1, -1, 22, 9]


def test_a_method_is_called_better_only_if_it_is_and_a_failure_counts_against_it(inline, here):
    def shy(observation):
        return [] if observation.rng.random() < 0.5 else PAPER["sources"]["doas"]

    methods = ["root-music", "bartlett", {"name": "root-music", "label": "twin"}, {"function": shy}]
    pairs = run(PAPER | {"trials": 100, "methods": methods}).pairs.set_index(["method", "rival"])
    assert pairs.loc["root-music"]["better"].to_dict() == {"bartlett": "root-music", "twin": "", "shy": "root-music"}
    assert pairs.loc[("root-music", "shy"), "difference_low_deg"] > 0


def test_errors_wrap_around_on_a_circle(inline, here):
    config = {"array": {"type": "uca", "M": 8}, "sources": {"doas": [0, -170]}, "trials": 50, "methods": ["sparse-ml"]}
    result = run(config)
    assert result.estimates["estimate_deg"].max() > 359
    assert result.summary["rmse_deg"].item() < 1.3 * result.summary["crlb_deg"].item()
