"""The table and figure of an error measure that the user chooses, with published reference values beside it."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from offgrid_cli.errors import warn
from offgrid_cli.figures import style
from offgrid_cli.figures.view import Drawing, View
from offgrid_cli.folder.csv_values import number_cell, text_cell
from offgrid_cli.scoring.measures import Measure, measure_in_config

MAX_PANELS = 12  # Four rows of three panels fill a page.
REFERENCE_STYLE: dict[str, Any] = {"linestyle": "", "markersize": 8, "markerfacecolor": "none", "markeredgewidth": 1.2}
REFERENCE_MARKERS = "osD^v<>ph"


def score_table(view: View, measure: Measure) -> pd.DataFrame:
    """Return a table of the run's scores in an error measure, with a row for each method and point of the sweep.

    The config's `reference` can list published values. Each is put in the row of its method and point, in the column
    `reference`. Published values that match no row are added as further rows.
    """
    pooled_keys = [view.key_named(key) for key in measure.pool]
    scores = view.run.rescored(measure.model_copy(update={"pool": pooled_keys}), view.rows(view.run.estimates))
    keys = [column for column in scores if column in (*view.run.swept, "source")]
    references = _reference_table(view, measure, keys)
    if len(references) == 0:
        return scores
    shared_columns = [*keys, "method"]
    matched = scores.merge(references.dropna(subset="method"), how="left", on=shared_columns)
    unmatched = _rows_without_match(references, scores, shared_columns)
    return pd.concat([matched, unmatched]).reset_index(drop=True)


def _rows_without_match(table: pd.DataFrame, other: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Return the rows of `table` whose values in `columns` occur in no row of `other`."""
    other_rows = set(other[columns].itertuples(index=False, name=None))
    is_unmatched = [row not in other_rows for row in table[columns].itertuples(index=False, name=None)]
    return table[is_unmatched]


def _reference_table(view: View, measure: Measure, keys: list[str]) -> pd.DataFrame:
    """Return the published values that the config lists under `reference`, as a table with a row for each value.

    The table has a column for each of the swept `keys`. Values that belong to a method which is not drawn are left out.
    The values are in the error measure of the config's `score`, so the table is empty for any other `measure`.
    """
    config = view.run.manifest.config
    labels = [method.label for method in view.methods]
    rows = []
    if measure_in_config(config) == measure:
        for curve in config.get("reference", []):
            method = curve.get("method")
            if method is None or method in labels:
                for coordinates, value in _reference_points(view, curve, keys):
                    rows.append((*coordinates, method, curve["label"], value))
    return pd.DataFrame(rows, columns=[*keys, "method", "reference_label", "reference"])


def _reference_points(view: View, curve: dict[str, Any], keys: list[str]) -> Iterator[tuple[tuple[Any, ...], float]]:
    """Yield (values of the swept `keys`, published value) for each value in one entry of the config's `reference`.

    An example of `curve` is {"at": {"snr_db": [0, 10], "array.M": 8}, "values": [0.5, 0.2]}. Under `at`, a key has a
    list with an item for each published value, or one item for all. If a swept key is left out, the published value is
    repeated at each of that key's values. If `source` is left out, it is 0. Values outside the view are skipped.
    """
    for index, value in enumerate(curve["values"]):
        stated = {key: given[index] if isinstance(given, list) else given for key, given in curve["at"].items()}
        if any(key in stated and stated[key] != fixed_value for key, fixed_value in view.fixed.items()):
            continue
        values_per_key = []
        for key in keys:
            if key in stated:
                values_per_key.append([stated[key]])
            else:
                values_per_key.append(view.values.get(key, [0]))
        for coordinates in product(*values_per_key):
            yield coordinates, value


def as_csv(table: pd.DataFrame) -> bytes:
    """Return a table of texts and numbers as the content of a CSV file, with a header."""
    rows = [tuple(table.columns), *table.itertuples(index=False, name=None)]
    lines = [",".join(map(_csv_cell, row)) + "\n" for row in rows]
    return "".join(lines).encode()


def _csv_cell(value: Any) -> str:
    """Format a text, a number or a missing value as a CSV cell."""
    if value is None:
        return ""
    return text_cell(value) if isinstance(value, str) else number_cell(value)


def draw_scores(view: View, measure: Measure, table: pd.DataFrame) -> Iterator[Drawing]:
    """Yield one figure of the scores and published values in `table`, which `score_table` made.

    One of the swept keys that vary goes on the x axis. Each combination of the other keys' values gets a panel. The
    number of the source counts as a swept key here.
    """
    varying_keys = [key for key in (*view.run.swept, "source") if key in table and table[key].nunique() > 1]
    x_key = _choose_x_key(view, varying_keys)
    panel_keys = [key for key in varying_keys if key != x_key]
    groups = list(table.groupby(panel_keys, sort=False)) if panel_keys else [((), table)]
    if len(groups) > MAX_PANELS:
        warn(f"only the first {MAX_PANELS} of {len(groups)} panels of the score are drawn. Choose with --where.")
        groups = groups[:MAX_PANELS]
    joins_points = x_key is not None and x_key != "source" and view.is_numeric(x_key)

    figure, axes = style.panels(len(groups))
    method_lines: dict[str, Artist] = {}
    reference_lines: dict[str, Artist] = {}
    for panel, (panel_values, rows) in zip(axes, groups, strict=True):
        if x_key is not None and _is_numeric_key(view, x_key):
            rows = rows.assign(x=rows[x_key]).sort_values("x")
        else:
            rows = _lay_out_categories(panel, view, rows, x_key)
        method_lines |= _draw_methods(panel, view, rows, joins_points)
        reference_lines |= _draw_references(panel, view, rows)
        if measure.measure != "function" and np.any(rows["score"] > 0):  # A user's score may be zero or negative.
            style.log_axis(panel, "y")
        if x_key == "source":
            panel.set_xticks(rows["x"].unique())
        panel.set_title(view.describe(dict(zip(panel_keys, panel_values, strict=True)), "\n"))

    style.label_axes(axes, view.axis_label(x_key) if x_key else "", _name_of_score(view, measure))
    titles = {method.label: method.title for method in view.methods}
    legend = [(line, titles[label]) for label, line in method_lines.items()]
    legend += [(line, label) for label, line in reference_lines.items()]
    style.legend_below(figure, legend)
    pooling = f", pooled over {', '.join(measure.pool)}" if measure.pool else ""
    yield Drawing("score", f"{_name_of_score(view, measure)}{pooling}, with 95% intervals.", figure)


def _name_of_score(view: View, measure: Measure) -> str:
    """Return what an axis calls the score. A user's function gives its own name, as in "Mean of inliers"."""
    if measure.measure != "function":
        return measure.label
    function_name = view.run.manifest.config["score"]["function"].rpartition(":")[2]
    return f"Mean of {function_name}" if function_name.isidentifier() and function_name != "score" else measure.label


def _is_numeric_key(view: View, key: str) -> bool:
    """Return whether a swept key's values are numbers. The key `source`, which numbers the sources, also counts."""
    return key == "source" or view.is_numeric(key)


def _choose_x_key(view: View, keys: list[str]) -> str | None:
    """Return the one of the swept `keys` to put on the x axis, or None if there are no keys.

    Keys whose values are numbers are preferred. Among those, `view.x`, which the other figures use, comes first.
    """
    numeric_keys = [key for key in keys if _is_numeric_key(view, key)]
    if view.x in numeric_keys:
        return view.x
    if numeric_keys:
        return numeric_keys[0]
    return keys[0] if keys else None


def _lay_out_categories(panel: Axes, view: View, rows: pd.DataFrame, x_key: str | None) -> pd.DataFrame:
    """Write names along a panel's x axis, and return `rows` with a new column `x` that has each row's position.

    The names are the values of the swept key `x_key`, or the methods if it is None. A published value that belongs to
    no method is placed after the last method.
    """
    if x_key is None:
        row_names = rows["method"]
        names = [method.label for method in view.methods]
        tick_labels = [method.title for method in view.methods]
    else:
        row_names = rows[x_key]
        names = list(row_names.unique())
        tick_labels = names
    positions = [names.index(name) if name in names else len(names) for name in row_names]
    panel.set_xticks(range(len(names)), tick_labels)
    panel.set_xlim(-0.5, max(positions) + 0.5)
    return rows.assign(x=positions)


def _draw_methods(panel: Axes, view: View, rows: pd.DataFrame, joins_points: bool) -> dict[str, Artist]:
    """Draw each method's scores and their 95% intervals against the column `x` of `rows`.

    With `joins_points`, a line joins the markers. Return the drawn lines by method label, for use in a legend.
    """
    lines: dict[str, Artist] = {}
    for method in view.methods:
        scored = rows[(rows["method"] == method.label) & rows["score"].notna()]
        if len(scored) == 0:
            continue
        line_style = view.looks[method.label].line()
        if not joins_points:
            line_style["linestyle"] = ""
        panel.vlines(scored["x"], scored["score_low"], scored["score_high"], color=line_style["color"], linewidth=0.7)
        (line,) = panel.plot(scored["x"], scored["score"], **line_style)
        lines[method.label] = line
    return lines


def _draw_references(panel: Axes, view: View, rows: pd.DataFrame) -> dict[str, Artist]:
    """Draw the published values in the column `reference` of `rows` as open markers, against the column `x`.

    A published curve that belongs to one of the run's methods gets that method's colour, and any other is black. Return
    the drawn lines by the curves' labels, for use in a legend.
    """
    lines: dict[str, Artist] = {}
    if "reference" not in rows:
        return lines
    curves = view.run.manifest.config.get("reference", [])
    distinct_labels = dict.fromkeys(curve["label"] for curve in curves)
    for index, label in enumerate(distinct_labels):
        points = rows[rows["reference_label"] == label]
        if len(points) == 0:
            continue
        method = points["method"].iloc[0]
        belongs_to_one_method = method in view.looks and points["method"].nunique() == 1
        colour = view.looks[method].color if belongs_to_one_method else "black"
        marker = REFERENCE_MARKERS[index % len(REFERENCE_MARKERS)]
        (line,) = panel.plot(points["x"], points["reference"], color=colour, marker=marker, **REFERENCE_STYLE)
        lines[label] = line
    return lines
