"""The paper's whole study against CVXPY alone."""

import os
import tempfile
from unittest import mock

from benchmarks.common import duration, offgrid, report, timed
from offgrid_cli import simulate
from tests.shared.lasso_references import as_printed, paper_problem
from tests.shared.scenarios import PAPER


def main() -> None:
    print("All the figures, over CVXPY as printed on a quarter of figure 3's 1,300 trials")
    problems = [paper_problem(simulate(PAPER, snr_db=snr).observation) for snr in range(-14, 11, 2)]
    one_solve = timed(lambda: [as_printed(G, y, 0.25, eta) for G, y, eta in problems], len(problems))
    with tempfile.TemporaryDirectory() as scratch, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=scratch):
        for name in ("compiling every kernel first", "with the kernels cached"):
            before, seconds, after = one_solve(), timed(lambda: offgrid("figures", "--out", scratch))(), one_solve()
            budget = 325 * (before + after) / 2
            report(name, seconds / budget, at_most=1, note=f"{duration(seconds)} against {duration(budget)}")
