"""The paper's group lasso, solved by the accelerated smoothing proximal gradient method (ASPG)."""

from typing import ClassVar

from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.paper.measurement import Measurement
from offgrid_cli.methods.paper.off_grid import LassoOptions, OffGridMethod
from offgrid_cli.options import Iterations, Positive, option
from offgrid_cli.solvers.group_lasso.aspg import SmoothedGradient
from offgrid_cli.solvers.group_lasso.iterate import iterate
from offgrid_cli.solvers.group_lasso.problems import GroupLasso, Solution


class AspgOptions(LassoOptions):
    mu: Positive = option(1e-8, "Smoothing μ, for data scaled to a sensor power of 1.")
    gamma: float = option(0.5, "Factor γ by which the line search shrinks the step.", gt=0, le=0.99)
    step: Positive = option(1.0, "First step α.")


class AspgL1Options(AspgOptions):
    max_iter: Iterations = option(500, "Most iterations. Many more do harm: the iterates begin to oscillate.")


class AspgL2(OffGridMethod[AspgOptions]):
    """Minimises ½‖y − Gx‖² + h_μ(x) over the cones |p_i| ≤ r s_i, by projected gradient steps with momentum.

    h_μ(x) = max_u η⟨x, u⟩ − (μ/2)‖u‖², where each group of u has a norm of at most 1. It is a smooth version of the
    penalty η‖x‖₂,₁. This is the paper's Algorithm 2. `OffGridMethod` defines the other symbols.
    """

    title = "ASPG-L2"
    summary = "Accelerated gradient on the group lasso, smoothed by the ℓ2 dual norm (Algorithm 2)."
    limits = OffGridMethod.limits + " Very slow at the paper's μ; 1e-4 is better."
    options_type: ClassVar[type[Options]] = AspgOptions
    uses_l1_smoothing: ClassVar[bool] = False

    def problem(self, data: Measurement) -> GroupLasso:
        """Return the group lasso to solve: minimise ½‖y − Gx‖² + η‖x‖₂,₁, with G and y from `data`.

        The first term fits the covariance. The second term makes x sparse, and its weight η is the option `eta`.
        """
        return data.lasso(self.options.eta)

    def solve(self, problem: GroupLasso, data: Measurement, trace: bool) -> Solution:
        """Solve the group lasso by gradient steps with momentum, after rounding off the corner of its penalty.

        The solver stops when its relative duality gap (a bound on the distance from the optimum) is at most `tol`, when
        x stops moving, or after `max_iter` iterations. With `trace`, it also records answers along the way.
        """
        options = self.options
        solver = SmoothedGradient(problem, self.uses_l1_smoothing, options.mu, options.gamma, options.step)
        return iterate(solver, options.max_iter, options.tol, trace)


class AspgL1(AspgL2):
    """`AspgL2` with the paper's second way to smooth the penalty, as the ℓ1 norm of the groups' norms ν.

    h_μ = max_u η⟨ν, u⟩ − (μ/2)‖u‖², where each |u_i| ≤ 1. Its gradient is applied to the powers s alone.
    """

    title = "ASPG-L1"
    summary = "Accelerated gradient on the group lasso, smoothed by the ℓ1 dual norm (Algorithm 2)."
    limits = OffGridMethod.limits + " Levels off about 2% above the optimum."
    options_type = AspgL1Options
    uses_l1_smoothing = True
