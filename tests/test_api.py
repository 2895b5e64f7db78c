"""The Python interface gives the right value, or says what is wrong."""

import doctest
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest

import offgrid_cli as og
from tests.support import PAPER, mine, write_config

X = og.simulate(PAPER, snr_db=20).observation.snapshots
R = X @ X.conj().T / 100


@pytest.mark.parametrize("name", sorted({getattr(og, name).__module__ for name in ("run", "Run", "Method", "Options")}))
def test_the_examples_run(here, name):
    results = doctest.testmod(import_module(name))
    assert results.attempted and not results.failed


def test_a_covariance_and_the_other_sign_give_the_same_angles():
    expected = og.estimate(og.observe(X, 2)).doas_deg
    assert og.estimate(og.observe(X.conj(), 2, phase="plus")).doas_deg == pytest.approx(expected)
    from_covariance = og.observe(covariance=R.conj(), num_snapshots=100, num_sources=2, phase="plus")
    assert og.estimate(from_covariance).doas_deg == pytest.approx(expected)


@pytest.mark.parametrize(("data", "message"), [(X.T, "look transposed"), (R, "covariance=")])
def test_data_of_the_wrong_kind_are_warned_of(data, message):
    with pytest.warns(og.OffgridWarning, match=message):
        og.observe(data, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: og.observe(X, 2, array={"M": 8}), r"Array\.ula"),
        (lambda: og.observe(X, 2, grid=360), r"Grid\.over"),
        (lambda: og.observe(X.T, 2, og.Array.ula(8)), "transpose it"),
        (lambda: og.observe(X), "num_sources"),
        (lambda: og.observe(X, 2, phase="+"), "minus"),
        (lambda: og.observe(covariance=R, num_sources=2), "num_snapshots"),
        (lambda: og.observe(covariance=X @ X.T, num_snapshots=100, num_sources=2), "Hermitian"),
        (lambda: og.observe(X, 2, covariance=R), "either"),
        *((lambda N=N: og.Grid.over(og.Array.ula(8), N), "whole number") for N in (-3, 0, 2.5, "9")),
        (lambda: og.Grid.over(og.Array.ula(8), r=-1), "at least 0"),
        (lambda: og.Grid.over(og.Array.ura((4, 4)), 100_000, (29.9999, 30.0001)), "rings of elevation"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises(og.InputError, match=message):
        call()


def test_a_change_to_a_wideband_observation_reaches_its_bins_or_is_refused():
    observation = og.simulate(PAPER | {"wideband": {"band": [1000, 1200]}}, snr_db=10).observation
    for method in ("sparse-ml", "music", lambda one: np.arange(one.num_sources)):
        assert len(og.estimate(replace(observation, num_sources=1), method).doas_deg) == 1
    assert og.estimate(replace(observation, grid=og.Grid.over(observation.array, 90)), "music").spectrum.shape == (90,)
    with pytest.raises(og.InputError, match="of_bins"):
        og.estimate(replace(observation, covariance=np.eye(8)))


def test_a_trial_keeps_its_elevations():
    trial = og.simulate({"array": {"type": "ura", "shape": [3, 3]}, "sources": {"doas": [30], "elevations": [40]}})
    assert trial._replace(doas_deg=np.array([35.0])).directions.tolist() == [[35, 40]]


def test_a_function_that_raises_is_a_failure():
    found = og.estimate(og.observe(X, 2), lambda observation: 1 / 0)
    assert found.status == "failed" and "ZeroDivisionError" in found.message


def test_a_function_may_ask_whether_there_are_snapshots(offgrid, inline):
    method = mine("def estimate(o):\n    return [10, 25] if o.snapshots is None else []\n")
    offgrid("run", write_config(sampling="covariance", methods=[method]), "--out", "run")
    assert not og.load_run("run").summary["failures"].any()


def test_check_gives_the_grids_true_ends_and_refuses_too_many_cases(offgrid):
    assert (
        "121 points from -60° to 59.0083°" in offgrid("check", write_config(grid={"N": 121, "span": [-60, 60]})).stdout
    )
    with pytest.raises(og.InputError, match="10,001 cases"):
        og.run(PAPER | {"methods": ["music"], "sweep": {"case": {f"c{n}": {"snr_db": 0} for n in range(10_001)}}})
