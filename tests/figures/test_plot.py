import csv
import io
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from offgrid_cli import load_run
from offgrid_cli.figures import style
from offgrid_cli.figures.curves.sweep import draw_metric
from offgrid_cli.figures.curves.tradeoff import draw_tradeoff
from offgrid_cli.figures.view import View
from offgrid_cli.folder.manifest import FORMAT_VERSION
from tests.support import DATA, mine, write_config

pytestmark = pytest.mark.usefixtures("inline")

RMSE_ONLY = ("--metric", "rmse", "--format", "png")


@pytest.fixture
def stored(here):
    return shutil.copytree(DATA / "format_1", here / "run")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_run_of_each_format_opens_whole(offgrid, version):
    shutil.copytree(DATA / f"format_{version}", "run")
    offgrid("plot", "run", "--format", "pdf")
    names = {path.stem.partition("_")[0] for path in Path("run/figures").glob("*.pdf")}
    assert names == {
        "rmse",
        "resolution",
        "count",
        "median",
        "outliers",
        "bias",
        "tradeoff",
        "spectra",
        "convergence",
        "duality",
    }
    assert b"/Subtype /Image" not in Path("run/figures/rmse.pdf").read_bytes()
    run = load_run("run")
    assert (len(run.estimates), len(run.solves), len(run.spectra)) == (48, 24, 144)

    manifest = Path("run/manifest.json")  # its chunks open too
    manifest.write_text(manifest.read_text().replace('"finished"', '"unfinished"'))
    assert load_run("run").estimates.equals(run.estimates)


def test_the_figure_shows_the_summarys_numbers(stored):
    run = load_run(stored)
    with style.styled():
        ((_, _, figure),) = draw_metric(View(run), "rmse")
    lines = {line.get_marker(): line for line in figure.axes[0].get_lines()}
    for name in ("music", "aspg-l1"):
        rows = run.summary.query("method == @name")
        assert np.array_equal(lines[style.LOOKS[name].marker].get_xydata(), rows[["snr_db", "rmse_deg"]])
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("SNR (dB)", "RMSE (degrees)")


def test_no_two_methods_look_alike_in_grey():
    assert len({(look.marker, look.filled) for look in style.LOOKS.values()}) == len(style.LOOKS)


def test_axes_and_facets(offgrid):
    offgrid(
        "run",
        write_config(trials=2, sweep={"array.M": [6, 8], "snapshots": [10, 20, 40], "sources.waveform": ["qpsk"]}),
        "--out",
        "run",
    )
    run = load_run("run")
    assert (View(run).x, View(run).facets) == ("snapshots", ["array.M"])
    assert (View(run, x="M").x, View(run, x="M").facets) == ("array.M", ["snapshots"])
    assert View(run, facets=["snapshots"]).x == "array.M"
    assert View(run, facets=["snapshots", "snapshots"]).x == "array.M"
    assert View(run, facets=["none"]).lines == ["array.M"]
    assert View(run, where=[("snapshots", "20.0")]).x == "array.M"
    offgrid("plot", "run", "--metric", "rmse", "--format", "svg", "--facet", "none")
    assert "MUSIC, Sensors M = 6" in Path("run/figures/rmse.svg").read_text()
    for flags, mend in (
        (("--x", "snapshot"), "`snapshots`"),
        (("--where", "M=7"), "6, 8"),
        (("--method", "musik"), "`music`"),
    ):
        assert mend in offgrid("plot", "run", *flags, status=2).stderr


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.texts, self.tags, self.links = [], set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_panels_of_a_score_that_are_left_out_are_named(offgrid, inline):
    offgrid("run", write_config(trials=2, sweep={"seed": list(range(13)), "snr_db": [0, 9]}), "--out", "run")
    stderr = offgrid("plot", "run", "--score", "mae", "--metric", "score", "--format", "png").stderr
    assert "first 12 of 13 panels" in stderr


def test_labels_stay_text(offgrid):
    labels = ["<script>a & b</script>", "$x^{$ 5% [red]", "_under_score", "=1+1", "音乐", "NA", "007", 'a, "b"']
    methods = [{"name": "music", "label": label} for label in labels]
    printed = offgrid(
        "run", write_config(methods=methods, title="<b>$", sweep={"snr_db": [0, 5]}), "--out", "run"
    ).stdout
    offgrid("plot", "run", "--metric", "rmse", "--format", "svg")
    page, drawing = Page(Path("run/report.html").read_text("utf-8")), Path("run/figures/rmse.svg").read_text("utf-8")
    assert load_run("run").summary["method"].tolist() == 2 * labels
    assert all(label in page.texts and label in printed for label in labels)
    assert "script" not in page.tags and all(link.startswith(("data:", "#")) for link in page.links)
    assert all(f"<!-- {label} -->" in drawing for label in labels[1:7])
    table = Path("run/summary.tex").read_text("utf-8")
    assert r"\textless{}script\textgreater{}a \& b" in table
    assert r"\$x\textasciicircum{}\{\$ 5\% {[}red{]}" in table and r"\_under\_score" in table
    cells = [row["method"] for row in csv.DictReader(io.StringIO(Path("run/summary.csv").read_text("utf-8-sig")))]
    assert cells[3:5] == ["'=1+1", "音乐"]


def test_failures_are_marked(offgrid):
    methods = [{"name": "sdco", "epsilon": 1e-6}, {"name": "music", "count": "mdl"}]
    offgrid("run", write_config(trials=20, methods=methods, sweep={"snr_db": [-8, 0]}), "--out", "run")
    offgrid("plot", "run", "--metric", "rmse", "--metric", "tradeoff", "--format", "svg")
    drawing = Path("run/figures/rmse.svg").read_text()
    assert "Some trials failed" in drawing and "failed in every trial" in drawing
    assert "raise `epsilon`" in Path("run/report.html").read_text()


@pytest.mark.parametrize(
    ("delimiter", "decimal", "encoding", "quoting"),
    [
        (";", ",", "utf-8-sig", csv.QUOTE_MINIMAL),
        ("\t", ".", "utf-16", csv.QUOTE_MINIMAL),
        (",", ",", "cp1252", csv.QUOTE_ALL),
    ],
)
def test_tables_that_a_spreadsheet_saved_give_the_same_figures(offgrid, stored, delimiter, decimal, encoding, quoting):
    before = load_run("run")
    tables = {name: before.table(name.removesuffix(".csv")) for name in (path.stem for path in stored.glob("*.csv"))}
    offgrid("plot", "run", *RMSE_ONLY)
    figure = Path("run/figures/rmse.png").read_bytes()
    for path in stored.glob("*.csv"):
        rows = [
            [cell.replace(".", decimal) if cell[-1:].isdigit() else cell for cell in row]
            for row in csv.reader(path.read_text().splitlines())
        ]
        with path.open("w", newline="", encoding=encoding) as file:
            csv.writer(file, delimiter=delimiter, quoting=quoting).writerows([[*row, ""] for row in rows] + [[""] * 3])
    offgrid("plot", "run", *RMSE_ONLY)
    assert Path("run/figures/rmse.png").read_bytes() == figure
    assert all(load_run("run").table(name).equals(table) for name, table in tables.items() if len(table))


@pytest.mark.parametrize("name", ["manifest.json", "summary.csv", "bounds.csv", "estimates.csv", "config.yaml"])
def test_a_missing_file_is_named(offgrid, stored, name):
    (stored / name).unlink()
    assert name in offgrid("plot", "run", status=2).stderr


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("summary.csv", "rmse_deg", "error", "lacks the column `rmse_deg`"),
        ("summary.csv", ",music,4,", ",music,four,", "`four` in `trials` is not a number"),
        ("summary.csv", ",music,", ",other,", "`other` is not a `method`"),
        ("manifest.json", '"format_version": 1', '"format_version": 99', "Upgrade"),
        ("manifest.json", '"points"', "", "damaged"),
    ],
)
def test_a_damaged_file_is_named(offgrid, stored, name, old, new, cause):
    (stored / name).write_text((stored / name).read_text().replace(old, new))
    errors = offgrid("plot", "run", status=2).stderr
    assert name in errors and cause in errors


def test_a_folder_that_is_no_run(offgrid, stored):
    assert "Did you mean run?" in offgrid("plot", ".", status=2).stderr
    assert "not a folder" in offgrid("plot", "nowhere", status=2).stderr


def test_built_in_methods_are_drawn_at_their_processor_time(offgrid):
    offgrid("run", write_config(methods=["music", mine("def estimate(o): return [1, 2]")]), "--out", "run")
    run = load_run("run")
    run.summary["seconds"], run.summary["cpu_seconds"] = 0.009, 0.002
    with style.styled():
        ((_, _, figure),) = draw_tradeoff(View(run))
    assert [line.get_xdata()[0] for line in figure.axes[0].get_lines()[:2]] == pytest.approx([2, 9])
