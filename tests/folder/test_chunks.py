import shutil
from pathlib import Path

import pytest

from offgrid_cli import load_run
from tests.support import estimates_of, write_config

pytestmark = pytest.mark.usefixtures("inline")

RESUME = ("run", "study.yaml", "--out", "run", "--resume")


@pytest.fixture
def study(here):
    return write_config(trials=45, snr_db=list(range(8)), methods=["music", "capon"], record={"spectra": 2})


def test_a_finished_run_is_a_few_files_and_still_resumes(offgrid, study):
    offgrid(*RESUME)
    assert len(list(Path("run").rglob("*"))) < 15
    assert "\n80 solves" in offgrid(*RESUME, "--set", "trials=50").stdout
    offgrid("run", study, "--out", "anew", "--set", "trials=50")
    assert len(list(Path("run").rglob("*"))) < 15
    assert all(
        Path("run", name).read_bytes() == Path("anew", name).read_bytes() for name in ("estimates.csv", "spectra.csv")
    )


def test_a_run_killed_at_any_step_of_packing_loses_nothing(offgrid, study, monkeypatch):
    """A copy of the folder before each rename and deletion is what a kill would have left."""
    copies, most = [], 0

    def watched(action):
        def step(path, *arguments, **options):
            nonlocal most
            if path.parent.name == "chunks" and path.exists():
                most = max(most, len(list(path.parent.iterdir())))
                if "pack" in path.name or (action.__name__ == "unlink" and path.name.endswith("-1.npz")):
                    copies.append(shutil.copytree("run", f"copy{len(copies)}"))
            return action(path, *arguments, **options)

        return step

    with monkeypatch.context() as patch:
        patch.setattr("offgrid_cli.folder.chunks.MOST_LOOSE", 10)
        for name in ("unlink", "replace"):
            patch.setattr(Path, name, watched(getattr(Path, name)))
        offgrid(*RESUME)
    assert len(copies) > 10 and most < 17
    stored = [len(load_run(copy).solves) for copy in copies]
    assert stored == sorted(stored) and stored[-1] == 720
    for copy, solves in list(zip(copies, stored, strict=True))[::3]:
        assert f"\n{720 - solves} solves" in offgrid("run", study, "--out", copy, "--resume").stdout
        assert estimates_of(copy) == estimates_of("run")
        assert len(list(Path(copy, "chunks").iterdir())) == 1


@pytest.mark.parametrize("damage", ["flipped", "cut"])
def test_a_damaged_pack_is_done_again(offgrid, study, damage):
    offgrid(*RESUME)
    before, (pack,) = estimates_of("run"), Path("run/chunks").iterdir()
    content = pack.read_bytes()
    pack.write_bytes(content[:1000] + (bytes(9) + content[1009:]) * (damage == "flipped"))
    result = offgrid(*RESUME)
    assert "torn or damaged" in result.stderr and f"\n{45 if damage == 'flipped' else 720} solves" in result.stdout
    assert estimates_of("run") == before
    assert "torn" not in offgrid(*RESUME).stderr
