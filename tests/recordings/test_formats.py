import pickle
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import sigmf
import soundfile
from scipy.io import savemat

from offgrid_cli import InputError
from offgrid_cli.recordings.covariances import accumulate
from offgrid_cli.recordings.layout import Layout
from offgrid_cli.recordings.positions import parse_positions
from offgrid_cli.recordings.recording import Recording
from offgrid_cli.recordings.stft import Stft

pytestmark = pytest.mark.usefixtures("here")

X = np.random.default_rng(0).integers(-900, 900, (4, 40)).astype(float).view(complex) / 8  # 4 sensors, 20 snapshots


def read(path, **layout):
    recording = Recording(Path(path), Layout(**layout))
    return recording.read(0, recording.length)


def text(cell, delimiter=",", end="\n", header=""):
    return header + "".join(delimiter.join(map(cell, row)) + end for row in X.T)


def matlab(z):
    return f"{z.real}{z.imag:+}i"


def write_hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["X"] = X.T.copy().view([("real", "f8"), ("imag", "f8")])
        file["X"].attrs["MATLAB_class"] = np.bytes_("double")
        file["note"] = np.ones((9, 2), np.uint16)
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")


def write_sigmf(path):
    X.T.astype(np.complex64).tofile(path)
    sigmf.SigMFFile(data_file=path, global_info={"core:datatype": "cf32_le", "core:num_channels": 4}).tofile(path)


WRITERS = {
    "rows.npy": lambda path: np.save(path, X),
    "columns.npy": lambda path: np.save(path, X.T),
    "big-endian.npy": lambda path: np.save(path, X.astype(">c8")[None]),
    "packed.npz": lambda path: np.savez_compressed(path, X=X, rate=5.0, doas=[1, 2]),
    "v4.mat": lambda path: savemat(path, {"X": X, "d": 0.5}, format="4"),
    "v7.mat": lambda path: savemat(path, {"X": X.T, "note": "text"}, do_compression=True),
    "v73.mat": write_hdf5,
    "iq.sigmf-data": write_sigmf,
    "numpy.txt": lambda path: np.savetxt(path, X, header="made by NumPy"),
    "pandas.csv": lambda path: pd.DataFrame(X.T).to_csv(path),
    "pandas without index.csv": lambda path: pd.DataFrame(X.T).to_csv(path, index=False),
}
TEXTS = {
    "matlab": text(matlab),
    "spaced": text(lambda z: f"{z.real} {'-' if z.imag < 0 else '+'} {abs(z.imag)}i", "   "),
    "plus-minus, trailing commas": text(lambda z: f"{z.real:.6E}+{z.imag:.6E}i", end=",\n"),
    "pairs in brackets": text(lambda z: f"({z.real},{z.imag})", " "),
    "title and header": text(matlab, "\t", "\r\n", "Run 7 of 2024\n\nch1\tch2\tch3\tch4\n"),
    "decimal commas": text(lambda z: matlab(z).replace(".", ","), ";", header="sep=;\n"),
    "quoted decimal commas": text(lambda z: f'"{matlab(z).replace(".", ",")}"'),
    "unicode minus": text(matlab).replace("-", "−"),
    "I and Q": text(lambda z: f"{z.real},{z.imag}", header="I1,Q1,I2,Q2,I3,Q3,I4,Q4\n"),
    "Q and I": text(
        lambda z: f"{z.imag};{z.real}".replace(".", ","),
        ";",
        header=";".join(f"ch{n}_im;ch{n}_re" for n in range(4)) + "\n",
    ),
    "a time column": "Time (s),a,b,c,d\n"
    + "".join(f"{n / 10},{line}\n" for n, line in enumerate(text(matlab).split())),
    "a column of remarks": text(matlab, end=",checked\n"),
    "a row of units": text(lambda z: f"{z.real},{z.imag}", header="I1,Q1,I2,Q2,I3,Q3,I4,Q4\n" + "mV," * 8 + "\n"),
    "row names": "".join(f"ant{n}," + ",".join(map(matlab, row)) + "\n" for n, row in enumerate(X)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_values(name):
    WRITERS[name](name)
    assert np.array_equal(read(name), X)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it_gives_the_values(name, encoding):
    Path("data.csv").write_bytes(TEXTS[name].encode(encoding))
    assert np.array_equal(read("data.csv"), X)


def test_wav_with_alternating_i_and_q():
    soundfile.write("iq.wav", X.T.copy().view(float) / 4096, 8000, "PCM_16")
    assert np.array_equal(4096 * read("iq.wav", iq=True, channels="4,1-2"), X[[3, 0, 1]])
    with pytest.raises(InputError, match=r"--band.*--iq"):
        read("iq.wav")


@pytest.mark.parametrize("name", [*WRITERS, "sound.wav"])
def test_a_truncated_file_is_refused(name):
    WRITERS.get(name, lambda path: soundfile.write(path, X.T.real / 200, 8000))(name)
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: len(content) * 6 // 10 // 32 * 32 if "sigmf" in name else len(content) * 6 // 10])
    with pytest.raises(InputError, match="truncated"):
        read(name)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text(matlab).replace(matlab(X[2, 0]), "oops"), "line 1, column 3: `oops`"),
        (text(matlab).replace(matlab(X[1, 7]), ""), "line 8, column 2: an empty cell"),
        (text(matlab).replace(matlab(X[1, 7]), "NaN"), "sample 8 of channel 2 is NaN"),
        (text(matlab).replace(matlab(X[1, 7]), "-Inf"), "sample 8 of channel 2 is infinite"),
        (text(matlab).rpartition(f"{X[3, -1].imag:+}")[0], "cut short"),
        (text(matlab).replace(matlab(X[0, 7]), "#DIV/0!"), "line 8, column 1: `#DIV/0!`"),
        (text(matlab).replace(matlab(X[1, 7]), "(3.5)"), "line 8, column 2"),
        ("\x7fELF\x00 some binary file\n1 2\n3 4\n", "no table of numbers"),
        ("just words\n", "no table of numbers"),
        ("", "is empty"),
    ],
)
def test_bad_text_is_refused_with_its_place(content, cause):
    Path("data.csv").write_text(content)
    with pytest.raises(InputError, match=cause):
        read("data.csv")


def test_pickles_are_never_loaded():
    class Trap:
        def __reduce__(self):
            return Path.touch, (Path("sprung"),)

    np.save("objects.npy", np.array([Trap(), Trap()]))
    np.savez("objects.npz", X=np.array([Trap(), Trap()]))
    for name in ("plain.pkl", "disguised.npy"):
        Path(name).write_bytes(pickle.dumps(Trap()))
    for name in ("objects.npy", "objects.npz", "plain.pkl", "disguised.npy"):
        with pytest.raises(InputError):
            read(name)
    assert not Path("sprung").exists()


def test_several_variables_are_listed():
    savemat("two.mat", {"first": X, "second": X.T, "d": 1})
    with pytest.raises(InputError, match="--variable:\n  first: 4 × 20\n  second: 20 × 4"):
        read("two.mat")
    assert np.array_equal(read("two.mat", variable="second"), X)


def test_an_unclear_shape_is_asked_about():
    np.save("near.npy", X[:, :5])
    with pytest.raises(InputError, match="--sensors rows"):
        read("near.npy")
    assert np.array_equal(read("near.npy", sensors="columns"), X[:, :5].T)
    assert len(Recording(Path("near.npy"), Layout(), expected=5).channels) == 5


def test_blocks_add_up_to_the_whole_and_only_one_is_held(monkeypatch):
    data = np.random.default_rng(0).standard_normal((4, 100_003))
    np.save("sound.npy", data)
    recording, stft = Recording(Path("sound.npy"), Layout(band=(500, 3000))), Stft(64, 8000, (500, 3000))
    monkeypatch.setattr("offgrid_cli.recordings.covariances.SAMPLES_PER_BLOCK", 4000)
    asked, real_read = [], recording.read_unchecked
    monkeypatch.setattr(
        recording, "read_unchecked", lambda start, stop: asked.append(stop - start) or real_read(start, stop)
    )
    for transform, whole in ((None, data[None]), (stft, stft.transform(data))):
        matrices, count, _ = accumulate(recording, transform, 0, recording.length)
        assert count == whole.shape[2]
        np.testing.assert_allclose(matrices, whole @ whole.conj().transpose(0, 2, 1) / count, atol=1e-12)
    assert max(asked) < 1100


@pytest.mark.parametrize(
    ("content", "positions"),
    [
        ("0\n1\n2\n3\n", [0, 1, 2, 3]),
        ("0,1\n1,0.5\n2,0\n3,0.25\n", [[0, 1], [1, 0.5], [2, 0], [3, 0.25]]),
        ("sensor,y,x\n1,5,0\n2,6,0.5\n3,7,0\n", [[0, 5], [0.5, 6], [0, 7]]),
        ("0 0.5 0\n1 2 3\n", [[0, 1], [0.5, 2], [0, 3]]),
    ],
)
def test_positions_from_a_file(content, positions):
    Path("positions.txt").write_text(content)
    assert parse_positions("positions.txt").values.tolist() == positions
