import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from offgrid_cli import load_run
from tests.support import estimates_of, mine, write_config


def test_a_file_and_its_neighbour_work_in_parallel_workers_and_are_kept(offgrid):
    Path("study").mkdir()
    Path("study/helper.py").write_text("def spread(rng, width):\n    return width * rng.standard_normal(2)\n")
    source = "from helper import spread\ndef estimate(o, Width):\n    return [13, 28] + spread(o.rng, Width)\n"
    config = write_config(
        "study/a.yaml", trials=30, methods=[mine(source, "study/mine.py")], sweep={"methods.mine.Width": [0, 1]}
    )
    offgrid("run", config, "--jobs", 2, "--out", "first")
    shutil.rmtree("study")
    offgrid("run", "first/config.yaml", "--jobs", 1, "--out", "again")
    assert estimates_of("again") == estimates_of("first")
    assert load_run("first").estimates.groupby("methods.mine.Width")["estimate_deg"].nunique().tolist() == [2, 60]


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("raise ValueError('=bad, \"very\"')", 'ValueError: =bad, "very" (mine.py, line 3)'),
        ("raise SystemExit(3)", "SystemExit: 3"),
        ("return [float('nan'), 1]", "NaN"),
        ("return [[1, 2], [3, 4]]", "shape (2, 2)"),
        ("return [1, 2, 3]", "3 angles for 2 sources"),
        ("return None", "NoneType, not angles"),
        ("return [1j, 2]", "complex"),
        ("return [1, 2], 'extra'", "not a list of angles"),
        ("return []", "found no source"),
        ("from offgrid_cli import Estimate; return Estimate([1, 2], status='failed', message='gave up')", "gave up"),
    ],
)
def test_a_bad_answer_costs_that_trial_only(offgrid, inline, statement, message):
    method = mine(f"def estimate(o):\n    if o.rng.random() < 0.4:\n        {statement}\n    return [28, 13]\n")
    result = offgrid("run", write_config(trials=20, methods=[method, "music"]), "--out", "run")
    run = load_run("run")
    failed = run.solves.query("status == 'failed'")
    assert 0 < len(failed) < 20
    assert run.summary["failures"].tolist() == [len(failed), 0]
    assert run.summary["rmse_deg"][0] == pytest.approx(((0.222**2 + 0.6022**2) / 2) ** 0.5)
    assert all(message in text for text in (*failed["message"], result.stderr))


def test_an_estimator_sees_no_truth_and_cannot_spoil_the_next_ones_data(offgrid, inline):
    source = """
import pickle, struct
def estimate(o):
    assert struct.pack("<d", 13.222) not in pickle.dumps(o) and struct.pack(">d", 13.222) not in pickle.dumps(o)
    assert o.snapshots.shape == (8, 100) and len(o.grid.angles) == 360 and o.array.size == 8
    o.covariance[:] = o.snapshots[:] = 0
    return range(o.num_sources)
"""
    offgrid("run", write_config(methods=[mine(source), "music"]), "--out", "both")
    offgrid("run", write_config(), "--out", "alone")
    assert not load_run("both").summary["failures"].any()
    assert set(estimates_of("alone").splitlines()) < set(estimates_of("both").splitlines())


def test_an_estimator_may_count_for_itself(offgrid, inline):
    method = mine(
        "def estimate(o):\n    assert o.num_sources == 7\n    return [13, 28, 70][: o.rng.integers(2, 4)]\n",
        count="own",
    )
    offgrid("run", write_config(trials=40, methods=[method]), "--out", "run")
    (row,) = load_run("run").summary.to_dict("records")
    assert 0 < row["p_count_correct"] == row["p_resolved"] < 1


def test_an_installed_module_and_an_entry_point(offgrid, inline, monkeypatch):
    Path("site/shipped-1.dist-info").mkdir(parents=True)
    Path("site/shipped.py").write_text("def find(o, shift=0):\n    return [13 + shift, 28]\n")
    Path("site/shipped-1.dist-info/METADATA").write_text("Name: shipped\nVersion: 1\n")
    Path("site/shipped-1.dist-info/entry_points.txt").write_text("[offgrid.methods]\nplugged = shipped:find\n")
    monkeypatch.syspath_prepend(Path("site").resolve())
    assert "plugged: installed" in offgrid("methods").stdout
    assert "shipped" not in sys.modules
    offgrid(
        "run", write_config(trials=1, methods=["plugged", {"function": "shipped:find", "shift": 1}]), "--out", "run"
    )
    assert load_run("run").estimates[["method", "estimate_deg"]].to_numpy().tolist()[::2] == [
        ["plugged", 13],
        ["find", 14],
    ]


@pytest.mark.parametrize(
    ("source", "changes", "mend"),
    [
        ("def estimat(o): ...", {}, "Did you mean `estimat`"),
        ("def estimate(o:", {}, "SyntaxError"),
        ("import no_such_package", {}, "No module named 'no_such_package'"),
        ("def estimate(o, order=1): ...", {"ordre": 2}, "Did you mean `order`"),
        ("", {"function": "other.py:estimate"}, "relative to the config"),
        ("", {"function": "mine.py"}, "file.py:function"),
    ],
)
def test_a_function_that_cannot_be_called_is_refused_before_the_run(offgrid, source, changes, mend):
    assert mend in offgrid("check", write_config(methods=[mine(source, **changes)]), status=2).stderr


def test_plot_imports_neither_the_estimator_nor_a_solver(offgrid, inline):
    offgrid(
        "run",
        write_config(methods=[mine("open('imported', 'w').close()\ndef estimate(o): return [1, 2]")]),
        "--out",
        "run",
    )
    Path("imported").unlink()
    script = (
        "import sys; from offgrid_cli.cli import main; main(sys.argv[1:], standalone_mode=False); print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, "plot", "run", "--metric", "rmse"]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert Path("run/report.html").exists() and not Path("imported").exists()
    assert not [
        name for name in modules if name.startswith(("numba", "cvxpy", "offgrid_cli.solvers", "offgrid_cli.methods"))
    ]
