import json

import h5py
import numpy as np
import pytest
from scipy.io import loadmat

from offgrid_cli import estimate_file, run
from offgrid_cli.recordings.formats import read_table
from tests.shared.real_recordings import CASES, RADIO, SKY_CASES, angles, error, sky_error


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_the_truth_is_found(recordings, case):
    for method in ["sparse-ml", "music"] + ["active-set"] * ("band" not in case.flags):
        assert error(recordings, case, method) <= case.tolerance, method


@pytest.mark.parametrize("method", ["sparse-ml", "music", "active-set"])
def test_scaled_or_transposed_data_give_the_same_angles(recordings, tmp_path, method):
    radio, radar = np.load(recordings / CASES[0].file), loadmat(recordings / CASES[3].file)["bv_final"]
    for case, data in ((CASES[0], radio), (CASES[3], radar)):
        for changed in (data * 1e-12, data * 1e12, data.T):
            np.save(tmp_path / "changed.npy", changed)
            found = angles(tmp_path, case._replace(file="changed.npy"), method)
            assert found == pytest.approx(angles(recordings, case, method), abs=1e-4)


def test_every_format_is_read_with_the_right_values(recordings):
    folder = recordings / "formats"
    lines = (folder / "signal.out").read_text().split()
    cells = [[cell.removesuffix("i").replace("E+", "E").split("+") for cell in line.split(",")[:-1]] for line in lines]
    with h5py.File(folder / "txLLTF.mat") as file:
        vector = file["txLLTF"][()].view(complex)
    logo = np.fromfile(folder / "sigmf_logo.sigmf-data", "<i2").reshape(-1, 2) / 32768
    expected = {
        "signal.out": np.array(cells, float) @ [1, 1j],
        "submarine.mat": loadmat(folder / "submarine.mat")["X"],
        "txLLTF.mat": vector,
        "sigmf_logo.sigmf-meta": logo,
        "sigmf_logo.sigmf-data": logo,
    }
    assert set(expected) == {path.name for path in folder.iterdir()}
    for name, values in expected.items():
        table = read_table(folder / name)
        assert np.array_equal(table.read(slice(0, table.shape[0]), slice(0, table.shape[1])), values), name


def test_the_sonar(recordings):
    found = estimate_file(recordings / "formats/submarine.mat", 2, spacing=0.9 / 5.32)
    assert found.doas_deg == pytest.approx([-37, 54], abs=1)


def test_the_command_on_the_radar_and_on_a_file_of_many_variables(offgrid, recordings):
    result = offgrid(
        "estimate", recordings / CASES[3].file, "--sources", 2, "--phase", "plus", "--smooth", 43, "--json"
    )
    assert json.loads(result.stdout)["doas_deg"] == pytest.approx([0, 7], abs=0.5)
    errors = offgrid("estimate", recordings / "powder/client_x1_for_az.mat", "--sources", 1, status=2).stderr
    assert errors.count("6 × 4 × 128") == 20


def test_monte_carlo_on_the_radio_recordings(recordings, inline, here):
    files = [{"file": recordings / case.file, "doas": case.truth} for case in CASES[:3]]
    config = {
        "trials": 60,
        "array": {"M": 4, "spacing": RADIO["spacing"]},
        "recordings": {"frequency": RADIO["frequency"], "files": files},
        "snapshots": 128,
        "grid": {"span": RADIO["span"]},
        "sweep": {"snr_db": [-20, 20]},
        "methods": ["sparse-ml"],
    }
    noisy, clean = run(config).summary["rmse_deg"]
    assert clean < 3.5 < noisy


@pytest.mark.parametrize("case", SKY_CASES, ids=lambda case: case.name)
def test_the_truth_is_found_in_two_angles(recordings, case):
    assert sky_error(recordings, case, "sparse-ml") < case.tolerance
