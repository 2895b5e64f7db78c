"""How the iterative solvers converge."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist

from offgrid_cli.figures import style
from offgrid_cli.figures.view import Drawing, View
from offgrid_cli.folder.manifest import MethodEntry

# Objectives can be compared only within one problem.
OBJECTIVES = {"egt": "‖y − Gx‖ + η‖x‖₂,₁", "sdco": "‖x‖₂,₁", "sdco-ct": "‖x‖₂,₁"}
LASSO = "½‖y − Gx‖² + η‖x‖₂,₁"

Traced = list[tuple[MethodEntry, pd.DataFrame]]


def draw_traces(view: View, kind: str) -> Iterator[Drawing]:
    """`kind` is convergence, duality or objective."""
    for place, rows in view.each_point(view.run.traces, "traces"):
        traced = [(method, own) for method in view.methods if len(own := rows[rows["method"] == method.label])]
        first = [(method, own[own["trial"] == own["trial"].min()].sort_values("iteration")) for method, own in traced]
        comparable = len(first) > 1 and len({OBJECTIVES.get(method.name, LASSO) for method, _ in first}) == 1
        if kind == "convergence":
            drawing = _errors(view, traced)
        elif kind == "duality":
            drawing = _duality(view, first)
        elif comparable:
            drawing = _objectives(view, first)
        else:
            continue
        drawing.figure.suptitle(view.describe(place))
        yield drawing._replace(name=view.name_at(kind, place))


def _line(view: View, method: MethodEntry, offset: int = 0, **changes: Any) -> dict[str, Any]:
    return view.looks[method.label].line(markevery=(0.015 * offset, 0.12), **changes)


def _errors(view: View, traced: Traced) -> Drawing:
    """A trial that has stopped keeps its last error. The mean starts once every trial has an angle."""
    figure, (panel,) = style.panels(1)
    legend: list[tuple[Artist, str]] = []
    for index, (method, rows) in enumerate(traced):
        errors = rows.pivot_table(index="iteration", columns="trial", values="error").ffill().dropna().mean(axis=1)
        if len(errors):
            legend.append((panel.plot(errors.index, errors, **_line(view, method, index))[0], method.title))
    for which in "xy" if legend else "":
        style.log_axis(panel, which)
    style.label_axes([panel], "Iteration", "Mean relative error of the angles")
    style.legend_below(figure, legend)
    trials = max(rows["trial"].nunique() for _, rows in traced)
    return Drawing("convergence", f"Reconstruction error, |θ̂ − θ| / |θ|, averaged over {trials} trial(s).", figure)


def _duality(view: View, traced: Traced) -> Drawing:
    figure, axes = style.panels(len(traced), 3.0, sharex=True)
    for panel, (method, rows) in zip(axes, traced, strict=True):
        panel.plot(rows["iteration"], rows["objective"], **_line(view, method, linestyle="-"))
        panel.plot(rows["iteration"], rows["dual"], color=view.looks[method.label].color, linestyle=style.DASHED)
        panel.set_title(f"{method.title}\n{OBJECTIVES.get(method.name, LASSO)}")
        panel.set_ylim(0, min(panel.get_ylim()[1], 4 * rows["objective"].iloc[-1]) or 1)
    style.log_axis(axes[0], "x", sparse=True)
    style.label_axes(axes, "Iteration", "Value (data units)")
    keys = [
        (axes[0].plot([], [], color="0.2", linestyle=dashes)[0], name)
        for dashes, name in ((style.SOLID, "Primal"), (style.DASHED, "Dual"))
    ]
    style.legend_below(figure, keys)
    return Drawing("duality", "The first trial's objective, and the lower bound that its dual certifies.", figure)


def _objectives(view: View, traced: Traced) -> Drawing:
    figure, (whole, close) = style.panels(2, sharex=True)
    bound = max(rows["dual"].max() for _, rows in traced) or 1
    legend: list[tuple[Artist, str]] = []
    for index, (method, rows) in enumerate(traced):
        look = _line(view, method, 3 * index)
        legend.append((whole.plot(rows["iteration"], rows["objective"], **look)[0], method.title))
        close.plot(rows["iteration"], np.maximum(np.abs(rows["objective"] / bound - 1), 1e-16), **look)
    style.log_axis(whole, "x", sparse=True)
    style.log_axis(close, "y")
    whole.set(xlabel="Iteration", ylabel=f"Objective, {OBJECTIVES.get(traced[0][0].name, LASSO)} (data units)")
    close.set(xlabel="Iteration", ylabel="Relative distance from the bound")
    style.legend_below(figure, legend)
    return Drawing("objective", "The first trial's objective, and its distance from the best certified bound.", figure)
