"""report.html: one page that needs no other file and no network."""

import base64
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jinja2
import pandas as pd
import yaml

from offgrid_cli.figures import answer
from offgrid_cli.figures.overview import Overview
from offgrid_cli.figures.tabulate import Sheet, cautions, figure, interval, summary_sheet, timed_summary
from offgrid_cli.figures.view import View
from offgrid_cli.folder.run import Run
from offgrid_cli.text import open_text

MOST_ROWS, MOST_CHOICES = 1000, 200


class Picture(NamedTuple):
    name: str
    caption: str
    png: bytes
    is_wide: bool


class LongTable(NamedTuple):
    sheet: Sheet
    classes: list[str]
    """For each row, the filters' choices that keep it. Style rules do the filtering, so the page needs no script."""
    total: int


def _classes(row: dict[Any, Any], filters: dict[str, list[Any]]) -> str:
    return " ".join(
        f"f{number}-{values.index(value)}"
        for number, (key, values) in enumerate(filters.items())
        for value in ([row[key], row.get("rival")] if key == "method" else [row[key]])
        if value in values
    )


def report_html(view: View, overview: Overview, pictures: Sequence[Picture]) -> str:
    run = view.run
    titles = {method.label: method.title for method in run.manifest.methods}
    summary, pairs, failures = (view.rows(table) for table in (timed_summary(run), run.pairs, run.failures))
    pairs = pairs[pairs["rival"].isin([method.label for method in view.methods])]
    filters = {"method": [method.label for method in view.methods]} | view.values
    filters = {key: values for key, values in filters.items() if 1 < len(values) <= MOST_CHOICES}

    def long_table(table: pd.DataFrame, sheet_of: Callable[..., Sheet]) -> LongTable:
        head = table.head(MOST_ROWS)
        classes = [_classes(row, filters) for row in head.to_dict("records")]
        return LongTable(sheet_of(head, run.swept, titles), classes, len(table))

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("offgrid_cli.figures", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("report.html").render(
        manifest=run.manifest,
        cautions=[*cautions(run), *answer.on_the_baselines(overview)],
        pictures=[(picture, base64.b64encode(picture.png).decode()) for picture in pictures],
        overview=overview,
        answer=answer,
        most_rows=MOST_ROWS,
        filters=filters,
        summary=long_table(summary, summary_sheet),
        pairs=long_table(pairs, _pairs_sheet),
        failures=long_table(failures, _failures_sheet),
        config=_config_text(run),
    )


def _config_text(run: Run) -> str:
    """A link could lead to any of the reader's files, and the report is made to be passed on."""
    path = run.folder / "config.yaml"
    if path.is_symlink() or path.stat().st_nlink > 1:
        return yaml.safe_dump(run.manifest.config, sort_keys=False, allow_unicode=True, default_flow_style=None)
    with open_text(path) as file:
        return file.read()


def _pairs_sheet(pairs: pd.DataFrame, swept: list[str], titles: dict[str, str]) -> Sheet:
    rows = [
        [
            *(str(row[key]) for key in swept),
            titles[row["method"]],
            titles[row["rival"]],
            titles.get(row["better"], "neither shown"),
            figure(row["rmse_difference_deg"]),
            interval(row["difference_low_deg"], row["difference_high_deg"]),
            f"{row['trials']:.0f}",
        ]
        for row in pairs.to_dict("records")
    ]
    return Sheet([*swept, "A", "B", "Better", "RMSE of A − B (°)", "95% interval", "Trials"], rows, len(swept) + 3)


def _failures_sheet(failures: pd.DataFrame, swept: list[str], titles: dict[str, str]) -> Sheet:
    rows = [
        [
            *(str(row[key]) for key in swept),
            titles[row["method"]],
            row["status"],
            row["message"],
            f"{row['trials']:.0f}",
            f"{row['first_trial']:.0f}",
        ]
        for row in failures.to_dict("records")
    ]
    return Sheet([*swept, "Method", "Status", "Message", "Trials", "First"], rows, len(swept) + 3)
