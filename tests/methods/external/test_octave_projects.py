"""MATLAB projects as people keep them: what runs in plain Octave runs here, and from the run folder too."""

import shutil
import subprocess
from pathlib import Path

import pytest
from scipy.io import savemat

from offgrid_cli import RunError, load_run
from offgrid_cli.methods.external.octave_function import OctaveFunction
from offgrid_cli.paths import bundled_configs
from tests.support import estimates_of, write_config

pytestmark = [
    pytest.mark.skipif(not shutil.which("octave-cli"), reason="GNU Octave is not installed"),
    pytest.mark.usefixtures("here", "inline"),
]

HOME = Path("work/project")
HERE = "fileparts(mfilename('fullpath'))"
BODIES = {
    "private": "x = in_private();",
    "package": "x = pk.inner.in_package();",
    "class": "x = -thing();",
    "addpath": "addpath lib\n x = in_lib();",
    "mfilename": f"addpath([{HERE} '/lib']); x = in_lib();",
    "genpath": f"addpath(genpath({HERE})); x = in_deep();",
    "dots": "addpath('../common'); x = in_common();",
    "parent": f"here = {HERE};\n root = fileparts(here);\n addpath(genpath(root)); x = in_common();",
    "absolute": "addpath('ELSEWHERE'); x = in_elsewhere();",
    "data": f"s = load(fullfile({HERE}, 'data', 'w8.mat')); x = s.w;",
    "formatted": "s = load(sprintf('data/w%d.mat', 8)); x = s.w;",
    "joined": "cd data; s = load(['w' num2str(8)]); x = s.w;",
    "listed": "files = dir('data'); s = load(fullfile('data', files(end).name)); x = s.w;",
    "numbered": "x = 0; f = fullfile('data', num2str(8), 'v.txt'); if exist(f, 'file'), x = load(f); end",
    "list": "s = load(strtrim(fileread('list.txt'))); x = s.w;",
    "root": "addpath(fullfile(fileparts(own_folder()), 'common')); x = in_common();",
    "program": "[~, text] = system('./solver.sh'); x = str2double(text);",
    "computed": "x = feval(['bes', 'ide']);",
    "option": "s = load(options.weights); x = s.w;",
    "script": "run('lib/settings.m');",
    "startup": "x = on_the_path();",
}


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def helper(path, value=7):
    write(path, f"function x = {path.stem}(varargin)\n x = {value};\nend\n")


def project(kind, **options):
    for name in ("private/in_private", "+pk/+inner/in_package", "lib/in_lib", "tools/a/in_deep", "../common/in_common"):
        helper(HOME / f"{name}.m")
    for path in (HOME / "beside.m", HOME / "@thing/uminus.m", Path("elsewhere/in_elsewhere.m")):
        helper(path)
    helper(HOME / "@thing/thing.m", "class(struct(), 'thing')")
    write(HOME / "lib/settings.m", "x = 7;\n")
    write(HOME / "own_folder.m", f"function folder = own_folder()\n folder = {HERE};\nend\n")
    write(HOME / "list.txt", "data/w8.mat\n")
    write(HOME / "solver.sh", "#!/bin/sh\necho 7\n")
    (HOME / "solver.sh").chmod(0o755)
    write(HOME / "data/8/v.txt", "7\n")
    if kind == "startup":
        write(HOME / "startup.m", "addpath('more');\n")
        helper(HOME / "more/on_the_path.m")
    (HOME / "data").mkdir(exist_ok=True)
    for size in (4, 8):
        savemat(HOME / f"data/w{size}.mat", {"w": size - 1.0})
    body = BODIES[kind].replace("ELSEWHERE", str(Path("elsewhere").resolve()))
    write(HOME / "mine.m", f"function doas = mine(observation, options)\n{body}\ndoas = [x, 20];\nend\n")
    method = {"function": f"{HOME}/mine.m", **({"weights": "data/w8.mat"} if kind == "option" else {})}
    return write_config(trials=2, methods=[method], **options)


def first_angles(folder):
    return load_run(folder).estimates.query("source == 0")["estimate_deg"].tolist()


@pytest.mark.parametrize("kind", BODIES)
def test_it_runs_as_in_plain_octave_and_resumes_without_the_project(offgrid, kind):
    config, call = project(kind), "disp(mine([], struct('weights', 'data/w8.mat'))(1))"
    plain = subprocess.run(["octave-cli", "--no-history", "--eval", call], cwd=HOME, capture_output=True, text=True)
    assert plain.stdout.strip() == "7", plain.stderr
    offgrid("run", config, "--out", "run")
    shutil.rmtree("work")
    offgrid("run", "run/config.yaml", "--out", "run", "--resume", "--set", "trials=3")
    assert first_angles("run") == [7, 7, 7]


def test_a_swept_option_may_name_other_files(offgrid):
    config = project("option", sweep={"methods.mine.weights": ["data/w4.mat", "data/w8.mat"]})
    offgrid("run", config, "--out", "run")
    shutil.rmtree("work")
    offgrid("run", "run/config.yaml", "--out", "again")
    assert first_angles("run") == [3, 3, 7, 7] and estimates_of("again") == estimates_of("run")
    assert "Estimate:  7.000°" in offgrid("replay", "run", "--method", "mine", "--worst", 4).stdout


def test_only_a_change_to_a_file_that_it_uses_stops_a_resume(offgrid):
    resume = ("run", project("data"), "--out", "run", "--resume")
    offgrid(*resume)
    helper(HOME / "beside.m", 8)
    savemat(HOME / "data/w4.mat", {"w": 0.0})
    offgrid(*resume, "--set", "trials=3")
    savemat(HOME / "data/w8.mat", {"w": 0.0})
    assert "data/w8.mat of `mine` has changed" in offgrid(*resume, "--set", "trials=4", status=2).stderr
    (HOME / "data/w8.mat").unlink()
    assert "data/w8.mat of `mine` is missing" in offgrid(*resume, "--set", "trials=4", status=2).stderr


def test_a_large_file_stays_where_it_is_and_must_not_change(offgrid, monkeypatch):
    monkeypatch.setattr("offgrid_cli.methods.external.octave_project.MAX_COPIED_BYTES", 150)
    offgrid("run", project("data"), "--out", "run")
    kept = {path.name: path.is_symlink() for path in Path("run/estimators").rglob("*.*")}
    assert kept == {"mine.m": False, "w8.mat": True} and first_angles("run") == [7, 7]
    offgrid("run", "run/config.yaml", "--out", "run", "--resume", "--set", "trials=3")
    function = OctaveFunction.find("mine.m", HOME)
    savemat(HOME / "data/w8.mat", {"w": [0.0, 1.0]})
    assert "has changed since the run" in offgrid("replay", "run", "--method", "mine", status=2).stderr
    with pytest.raises(RunError, match="Put the same file at that path on every machine"):
        function.start(None)


def test_a_vast_folder_is_searched_only_where_the_code_names_it(offgrid, monkeypatch):
    monkeypatch.setattr("offgrid_cli.methods.external.octave_project.MAX_SEARCHED_ENTRIES", 3)
    assert "some folders are not searched" in offgrid("run", project("data"), "--out", "run").stderr
    assert first_angles("run") == [7, 7]


def test_a_function_without_other_files_keeps_the_fingerprint_of_release_0_2():
    assert OctaveFunction.find("my_esprit.m", bundled_configs()["my_esprit"].parent).fingerprint == "475df1900f931e10"


@pytest.mark.parametrize(("statement", "status"), [("lost();", 2), ("load('lost.mat');", 2), ("clear doas;", 0)])
def test_a_resume_stores_no_missing_file_as_a_failure(offgrid, statement, status):
    write(Path("mine.m"), f"function doas = mine(o)\ndoas = 1;\nif o.num_snapshots > 100, {statement} end\nend\n")
    config = write_config(methods=[{"function": "mine.m"}], sweep={"snapshots": [100]})
    offgrid("run", config, "--out", "run")
    offgrid("run", config, "--out", "run", "--resume", "--set", "sweep.snapshots=[100, 200]", status=status)
    assert load_run("run").finished and load_run("run").summary["failures"].tolist() == [0, 6][: 1 + (not status)]
