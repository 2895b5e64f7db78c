"""Figures of how the iterative solvers converge."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist

from offgrid_cli.figures import style
from offgrid_cli.figures.view import Drawing, View
from offgrid_cli.folder.manifest import MethodEntry

LASSO_OBJECTIVE = "½‖y − Gx‖² + η‖x‖₂,₁"
OTHER_OBJECTIVES = {"egt": "‖y − Gx‖ + η‖x‖₂,₁", "sdco": "‖x‖₂,₁", "sdco-ct": "‖x‖₂,₁"}

# Distances along a curve, as fractions of the panel's diagonal. Each curve's markers start a little later than those of
# the curve before, so that curves which coincide can still be told apart.
MARKER_SPACING = 0.12
MARKER_SHIFT = 0.015
SHIFTS_BETWEEN_OBJECTIVES = 3  # The curves of objectives nearly coincide, so their markers are shifted further.
# The y axis of a duality plot ends at this multiple of the final objective, so that large early values hide no gap.
MAX_OBJECTIVE_MULTIPLE = 4
SMALLEST_RELATIVE_DISTANCE = 1e-16  # about the rounding error of a double. A log axis cannot show zero.


class _Trace(NamedTuple):
    """One method's rows of traces.csv at one point: a row for each recorded iteration of each recorded trial."""

    method: MethodEntry
    rows: pd.DataFrame

    def first_trial(self) -> "_Trace":
        """Return a solver's history in its first recorded trial only, in the order of the iterations."""
        is_first = self.rows["trial"] == self.rows["trial"].min()
        return _Trace(self.method, self.rows[is_first].sort_values("iteration"))

    @property
    def objective_formula(self) -> str:
        """The formula of the objective that this solver minimises, as text. For most solvers it is the group lasso."""
        return OTHER_OBJECTIVES.get(self.method.name, LASSO_OBJECTIVE)


def draw_traces(view: View, kind: str) -> Iterator[Drawing]:
    """Yield a figure of the solvers' progress over their iterations, for each point of the sweep.

    `kind` is "convergence" for the error of the angles, "duality" for each objective with its lower bound, or
    "objective" to compare the solvers' objectives. The last is drawn only if there are several solvers, and all
    minimise the same objective.
    """
    for swept_values, rows in view.each_point(view.run.traces, "traces"):
        traces = []
        for method in view.methods:
            method_rows = rows[rows["method"] == method.label]
            if len(method_rows) > 0:
                traces.append(_Trace(method, method_rows))
        first_trials = [trace.first_trial() for trace in traces]
        objectives = {trace.objective_formula for trace in traces}
        if kind == "convergence":
            drawing = _draw_angle_errors(view, traces)
        elif kind == "duality":
            drawing = _draw_primal_and_dual(view, first_trials)
        elif len(traces) > 1 and len(objectives) == 1:
            drawing = _draw_objectives(view, first_trials)
        else:
            continue
        drawing.figure.suptitle(view.describe(swept_values))
        yield drawing._replace(name=view.name_at(kind, swept_values))


def _line_style(view: View, method: MethodEntry, marker_shifts: int = 0, **changes: Any) -> dict[str, Any]:
    """Return the keywords for Matplotlib's `plot` that draw a method's curve with evenly spaced markers.

    The first marker is moved along the curve by `marker_shifts` small steps, so that curves which coincide do not hide
    each other's markers. `changes` add or replace keywords.
    """
    return view.looks[method.label].line(markevery=(MARKER_SHIFT * marker_shifts, MARKER_SPACING), **changes)


def _draw_angle_errors(view: View, traces: list[_Trace]) -> Drawing:
    """Return a figure of each solver's relative error in the angles against the iteration, averaged over trials.

    A trial that has stopped keeps its last error in the later iterations. A curve starts at the first iteration at
    which every recorded trial has an estimate.
    """
    figure, (panel,) = style.panels(1)
    legend: list[tuple[Artist, str]] = []
    for index, (method, rows) in enumerate(traces):
        errors = rows.pivot_table(index="iteration", columns="trial", values="error")
        mean_errors = errors.ffill().dropna().mean(axis=1)
        if len(mean_errors) > 0:
            (line,) = panel.plot(mean_errors.index, mean_errors, **_line_style(view, method, index))
            legend.append((line, method.title))
    if legend:
        style.log_axis(panel, "x")
        style.log_axis(panel, "y")
    style.label_axes([panel], "Iteration", "Mean relative error of the angles")
    style.legend_below(figure, legend)
    num_trials = max(trace.rows["trial"].nunique() for trace in traces)
    return Drawing("convergence", f"Reconstruction error, |θ̂ − θ| / |θ|, averaged over {num_trials} trial(s).", figure)


def _draw_primal_and_dual(view: View, traces: list[_Trace]) -> Drawing:
    """Return a figure with a panel for each solver, of its objective and its dual value against the iteration.

    Each trace has one trial. The dual value is a lower bound on the optimum, so the curves meet as the solver
    converges.
    """
    figure, axes = style.panels(len(traces), height=3.0, sharex=True)
    for panel, trace in zip(axes, traces, strict=True):
        method, rows = trace
        panel.plot(rows["iteration"], rows["objective"], **_line_style(view, method, linestyle=style.SOLID))
        panel.plot(rows["iteration"], rows["dual"], color=view.looks[method.label].color, linestyle=style.DASHED)
        panel.set_title(f"{method.title}\n{trace.objective_formula}")
        top = min(panel.get_ylim()[1], MAX_OBJECTIVE_MULTIPLE * rows["objective"].iloc[-1])
        if top == 0:  # An axis cannot have zero length.
            top = 1
        panel.set_ylim(0, top)
    style.log_axis(axes[0], "x", sparse=True)
    style.label_axes(axes, "Iteration", "Value (data units)")
    (primal_sample,) = axes[0].plot([], [], color="0.2", linestyle=style.SOLID)
    (dual_sample,) = axes[0].plot([], [], color="0.2", linestyle=style.DASHED)
    style.legend_below(figure, [(primal_sample, "Primal"), (dual_sample, "Dual")])
    return Drawing("duality", "The first trial's objective, and the lower bound that its dual certifies.", figure)


def _draw_objectives(view: View, traces: list[_Trace]) -> Drawing:
    """Return a figure that compares how fast several solvers of the same problem converge, in one trial.

    The left panel shows each objective against the iteration. The right one shows abs(objective / bound − 1). Here
    `bound` is the highest dual value of any solver, which is the best known lower bound on the optimum.
    """
    figure, (objective_panel, distance_panel) = style.panels(2, sharex=True)
    bound = max(trace.rows["dual"].max() for trace in traces)
    if bound == 0:  # There is no relative distance from zero.
        bound = 1
    legend: list[tuple[Artist, str]] = []
    for index, (method, rows) in enumerate(traces):
        line_style = _line_style(view, method, marker_shifts=SHIFTS_BETWEEN_OBJECTIVES * index)
        (line,) = objective_panel.plot(rows["iteration"], rows["objective"], **line_style)
        legend.append((line, method.title))
        distance = np.maximum(np.abs(rows["objective"] / bound - 1), SMALLEST_RELATIVE_DISTANCE)
        distance_panel.plot(rows["iteration"], distance, **line_style)
    style.log_axis(objective_panel, "x", sparse=True)
    style.log_axis(distance_panel, "y")
    objective_panel.set(xlabel="Iteration", ylabel=f"Objective, {traces[0].objective_formula} (data units)")
    distance_panel.set(xlabel="Iteration", ylabel="Relative distance from the bound")
    style.legend_below(figure, legend)
    return Drawing("objective", "The first trial's objective, and its distance from the best certified bound.", figure)
