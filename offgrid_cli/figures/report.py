"""Writing report.html: one page that needs no other file, no network and no script."""

import base64
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jinja2
import pandas as pd
import yaml

from offgrid_cli.figures import answer
from offgrid_cli.figures.cautions import cautions
from offgrid_cli.figures.overview import Overview
from offgrid_cli.figures.tabulate import Sheet, format_interval, format_number, summary_sheet, timed_summary
from offgrid_cli.figures.view import View
from offgrid_cli.folder.run import Run
from offgrid_cli.text import open_text

# These limits keep the page small enough to open and filter quickly. The CSV files have every row.
MAX_TABLE_ROWS = 1000
MAX_FILTER_CHOICES = 200

Filters = dict[str, list[Any]]
"""For each column that the reader can filter the tables by, the values to choose from."""


class Picture(NamedTuple):
    """A figure to embed in the report."""

    name: str
    caption: str
    png: bytes
    is_wide: bool


class FilterableTable(NamedTuple):
    """The first rows of a table in the report."""

    sheet: Sheet
    classes: list[str]
    """For each row, CSS classes that name the filter choices which keep it. Style rules then do the filtering."""
    total: int
    """The number of rows in the whole table."""


def report_html(view: View, overview: Overview, pictures: Sequence[Picture]) -> str:
    """Return the HTML report on the part of a run that `view` selects, with its verdicts and its pictures."""
    run = view.run
    labels = [method.label for method in view.methods]
    filters = {}
    for column, values in ({"method": labels} | view.values).items():
        if 1 < len(values) <= MAX_FILTER_CHOICES:
            filters[column] = values
    summary = view.rows(timed_summary(run))
    failures = view.rows(run.failures)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("offgrid_cli.figures", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("report.html").render(
        manifest=run.manifest,
        cautions=[*cautions(run), *answer.notes_on_built_in_methods(overview)],
        pictures=[(picture, base64.b64encode(picture.png).decode()) for picture in pictures],
        overview=overview,
        answer=answer,
        most_rows=MAX_TABLE_ROWS,
        filters=filters,
        summary=_filterable_table(run, summary, summary_sheet, filters),
        pairs=_filterable_table(run, overview.pairs, _pairs_sheet, filters),
        failures=_filterable_table(run, failures, _failures_sheet, filters),
        config=_config_text(run),
    )


def _filterable_table(
    run: Run,
    table: pd.DataFrame,
    make_sheet: Callable[[pd.DataFrame, Run, dict[str, str]], Sheet],
    filters: Filters,
) -> FilterableTable:
    """Return the first rows of a run's table as text, with the CSS classes that let the report's reader filter them.

    `make_sheet` formats the rows. `filters` has, for each column that can be filtered, the values to choose from.
    """
    titles = {method.label: method.title for method in run.manifest.methods}
    first_rows = table.head(MAX_TABLE_ROWS)
    classes = [_filter_classes(row, filters) for row in first_rows.to_dict("records")]
    return FilterableTable(make_sheet(first_rows, run, titles), classes, len(table))


def _filter_classes(row: dict[Any, Any], filters: Filters) -> str:
    """Return the CSS classes that say under which of the report's filter choices a table row stays visible.

    `filters` has the values to choose from in each column. For example, the class `f1-3` keeps the row when filter 1 is
    set to its choice 3, both counted from 0. A row that compares two methods is kept when either method is chosen.
    """
    classes = []
    for filter_index, (column, choices) in enumerate(filters.items()):
        values = [row[column]]
        if column == "method":
            values.append(row.get("rival"))
        for value in values:
            if value in choices:
                classes.append(f"f{filter_index}-{choices.index(value)}")
    return " ".join(classes)


def _config_text(run: Run) -> str:
    """Return the run's config as YAML text, for the report.

    If config.yaml is a symbolic or hard link, the manifest's copy is used. In a folder from someone else, the link
    could lead to any of the user's own files, and reports are made to be shared.
    """
    path = run.folder / "config.yaml"
    if path.is_symlink() or path.stat().st_nlink > 1:
        return yaml.safe_dump(run.manifest.config, sort_keys=False, allow_unicode=True, default_flow_style=None)
    with open_text(path) as file:
        return file.read()


def _pairs_sheet(pairs: pd.DataFrame, run: Run, titles: dict[str, str]) -> Sheet:
    """Format the comparisons of pairs of methods as text. `titles` has the name to show for each method's label."""
    text_headings = [*run.swept, "A", "B", "Better"]
    rows = []
    for pair in pairs.to_dict("records"):
        cells = [str(pair[key]) for key in run.swept]
        cells += [
            titles[pair["method"]],
            titles[pair["rival"]],
            titles.get(pair["better"], "neither shown"),
            format_number(pair["rmse_difference_deg"]),
            format_interval(pair["difference_low_deg"], pair["difference_high_deg"]),
            f"{pair['trials']:.0f}",
        ]
        rows.append(cells)
    return Sheet([*text_headings, "RMSE of A − B (°)", "95% interval", "Trials"], rows, len(text_headings))


def _failures_sheet(failures: pd.DataFrame, run: Run, titles: dict[str, str]) -> Sheet:
    """Format the table of failed trials as text. `titles` has the name to show for each method's label."""
    text_headings = [*run.swept, "Method", "Status", "Message"]
    rows = []
    for failure in failures.to_dict("records"):
        cells = [str(failure[key]) for key in run.swept]
        cells += [
            titles[failure["method"]],
            failure["status"],
            failure["message"],
            f"{failure['trials']:.0f}",
            f"{failure['first_trial']:.0f}",
        ]
        rows.append(cells)
    return Sheet([*text_headings, "Trials", "First"], rows, len(text_headings))
