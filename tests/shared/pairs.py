"""Each compiled solver beside its plain NumPy twin, on the same problem."""

from collections.abc import Callable

import numpy as np

from offgrid_cli import Observation
from offgrid_cli.methods.paper.measurement import Unweighted
from offgrid_cli.solvers.group_lasso.aspg import SmoothedGradient
from offgrid_cli.solvers.group_lasso.cadmm import ConsensusAdmm
from offgrid_cli.solvers.group_lasso.egt import ExcessiveGap
from offgrid_cli.solvers.group_lasso.iterate import Iteration
from offgrid_cli.solvers.group_lasso.mlfbf import ForwardBackwardForward
from offgrid_cli.solvers.group_lasso.sdco import Continuation, SmoothedDualConic
from tests.shared import plain_numpy
from tests.shared.lasso_references import paper_problem

Pair = tuple[Callable[[], Iteration], Callable[[], plain_numpy.Iterates]]

NAMES = ("cadmm", "aspg-l1", "aspg-l2", "egt, l1", "egt, l2", "sdco", "sdco-ct", "mlfbf")


def solver_pairs(observation: Observation) -> dict[str, Pair]:
    data = Unweighted([observation], None)
    G, y, _ = paper_problem(observation)
    plain = (G, y / data.scale, observation.grid.r)
    lasso, root, constrained = data.lasso(None), data.square_root_lasso(None), data.constrained(None)

    def aspg(l1: bool) -> Pair:
        return (
            lambda: SmoothedGradient(lasso, l1, 1e-8, 0.5, 1.0),
            lambda: plain_numpy.aspg(*plain, lasso.weight, l1, 1e-8, 0.5),
        )

    def egt(l1: bool) -> Pair:
        return lambda: ExcessiveGap(root, l1, 0.5), lambda: plain_numpy.egt(*plain, root.weight, l1, 0.5)

    def sdco(steps: int | None) -> Pair:
        return (
            lambda: SmoothedDualConic(constrained, 1.0, 0.5, Continuation(steps, 0.5, 0.01) if steps else None),
            lambda: plain_numpy.sdco(*plain, constrained.weight, steps, 0.01),
        )

    cadmm = lambda: ConsensusAdmm(lasso, 1.0), lambda: plain_numpy.cadmm(*plain, lasso.weight, 1.0)
    mlfbf = lambda: ForwardBackwardForward(lasso, 0.01), lambda: plain_numpy.mlfbf(*plain, lasso.weight, 0.01)
    pairs = (cadmm, aspg(True), aspg(False), egt(True), egt(False), sdco(None), sdco(200), mlfbf)
    return dict(zip(NAMES, pairs, strict=True))


def largest_difference(pair: Pair, steps: int, r: float) -> float:
    """Between the twins' iterates, over the first `steps`, relative to the largest entry."""
    compiled, plain = pair[0](), pair[1]()
    difference = size = 0.0
    for _ in range(steps):
        compiled.advance(1)
        x = plain_numpy.project(next(plain), r)
        difference, size = max(difference, np.abs(x - compiled.primal()).max()), max(size, x.max())
    return difference / size
