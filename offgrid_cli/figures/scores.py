"""A measure of the user's choosing, with other people's points over it."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from offgrid_cli.figures import style
from offgrid_cli.figures.view import Drawing, View
from offgrid_cli.folder.csv_values import number_cell, text_cell
from offgrid_cli.scoring.measures import Measure

MOST_PANELS = 12
REFERENCE: dict[str, Any] = {"linestyle": "", "markersize": 8, "markerfacecolor": "none", "markeredgewidth": 1.2}
REFERENCE_MARKERS = "osD^v<>ph"


def score_table(view: View, measure: Measure) -> pd.DataFrame:
    """Our scores, each with the reference point that belongs to it; then the points that belong to none."""
    pooled = [view.key_named(key) for key in measure.pool]
    ours = view.run.rescored(measure.model_copy(update={"pool": pooled}), view.rows(view.run.estimates))
    keys = [column for column in ours if column in (*view.run.swept, "source")]
    if not len(theirs := _references(view, measure, keys)):
        return ours
    return pd.concat(
        [ours.merge(theirs.dropna(subset="method"), "left", [*keys, "method"]), _unmatched(theirs, ours, keys)]
    ).reset_index(drop=True)


def as_csv(table: pd.DataFrame) -> bytes:
    rows = [tuple(table.columns), *table.itertuples(index=False, name=None)]
    cells = [
        [text_cell(one) if isinstance(one, str) else number_cell(np.nan if one is None else one) for one in row]
        for row in rows
    ]
    return "".join(",".join(row) + "\n" for row in cells).encode()


def _unmatched(theirs: pd.DataFrame, ours: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    known = set(ours[[*keys, "method"]].itertuples(index=False, name=None))
    return theirs[[row not in known for row in theirs[[*keys, "method"]].itertuples(index=False, name=None)]]


def _references(view: View, measure: Measure, keys: list[str]) -> pd.DataFrame:
    """A config's points are in its own measure, and mean nothing in another."""
    config, labels = view.run.manifest.config, [method.label for method in view.methods]
    rows: list[tuple[Any, ...]] = []
    for curve in config.get("reference", []) if Measure(**config.get("score", {})) == measure else ():
        if curve.get("method") in (None, *labels):
            lists = {
                key: value if isinstance(value, list) else [value] * len(curve["values"])
                for key, value in curve["at"].items()
            }
            for *place, value in zip(*lists.values(), curve["values"], strict=True):
                at = dict(zip(lists, place, strict=True))
                choices = [[at[key]] if key in at else view.values.get(key, [0]) for key in keys]
                if all(at.get(key, fixed) == fixed for key, fixed in view.fixed.items()):
                    rows += [(*where, curve.get("method"), curve["label"], value) for where in product(*choices)]
    return pd.DataFrame(rows, columns=[*keys, "method", "reference_label", "reference"])


def draw_scores(view: View, measure: Measure, table: pd.DataFrame) -> Iterator[Drawing]:
    keys = [key for key in (*view.run.swept, "source") if key in table and table[key].nunique() > 1]
    numeric = [key for key in keys if key == "source" or view.is_numeric(key)]
    x = view.x if view.x in numeric else next(iter(numeric or keys), None)
    facets = [key for key in keys if key != x]
    groups = list(table.groupby(facets, sort=False))[:MOST_PANELS] if facets else [((), table)]
    figure, axes = style.panels(len(groups))
    legend: dict[str, tuple[Artist, str]] = {}
    for panel, (values, rows) in zip(axes, groups, strict=True):
        if x in numeric:
            rows = rows.assign(x=rows[x]).sort_values("x")
        else:
            names = list(rows[x].unique()) if x else [method.label for method in view.methods]
            rows = rows.assign(x=[names.index(name) if name in names else len(names) for name in rows[x or "method"]])
            panel.set_xticks(range(len(names)), names if x else [method.title for method in view.methods])
            panel.set_xlim(-0.5, max(rows["x"]) + 0.5)
        _draw_panel(panel, view, rows, x in numeric and x != "source", legend)
        if x == "source":
            panel.set_xticks(rows["x"].unique())
        panel.set_title(view.describe(dict(zip(facets, values, strict=True)), "\n"))
    style.label_axes(axes, view.axis_label(x) if x else "", measure.label)
    style.legend_below(figure, [legend[key] for key in sorted(legend, key=lambda key: key.startswith("reference"))])
    pooled = f", pooled over {', '.join(measure.pool)}" if measure.pool else ""
    yield Drawing("score", f"{measure.label}{pooled}, with 95% intervals.", figure)


def _draw_panel(
    panel: Axes, view: View, rows: pd.DataFrame, joined: bool, legend: dict[str, tuple[Artist, str]]
) -> None:
    for method in view.methods:
        if len(own := rows[(rows["method"] == method.label) & rows["score"].notna()]):
            look = view.looks[method.label].line(**({} if joined else {"linestyle": ""}))
            panel.vlines(own["x"], own["score_low"], own["score_high"], color=look["color"], linewidth=0.7)
            legend[f"method {method.label}"] = panel.plot(own["x"], own["score"], **look)[0], method.title
    labels = dict.fromkeys(curve["label"] for curve in view.run.manifest.config.get("reference", []))
    for number, label in enumerate(labels if "reference" in rows else ()):
        if len(own := rows[rows["reference_label"] == label]):
            colour = (
                view.looks[name].color
                if (name := own["method"].iloc[0]) in view.looks and own["method"].nunique() == 1
                else "black"
            )
            look = REFERENCE | {"color": colour, "marker": REFERENCE_MARKERS[number % len(REFERENCE_MARKERS)]}
            legend[f"reference {label}"] = panel.plot(own["x"], own["reference"], **look)[0], label
    if np.any(rows["score"] > 0):
        style.log_axis(panel, "y")
