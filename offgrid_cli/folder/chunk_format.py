"""The bytes of one chunk, which is the stored results of consecutive trials, as every release has written them."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from offgrid_cli.scoring.outcomes import ARRAYS, LOCATION_ARRAYS, Outcomes
from offgrid_cli.types import Integers, Real


def encode_chunk(outcomes: Outcomes) -> bytes:
    """Return the results as the content of an .npz file. The messages are stored as JSON, so it needs no pickle."""
    arrays: dict[str, Any] = {name: getattr(outcomes, name) for name in ARRAYS}
    num_coordinates = outcomes.truth.shape[2]
    if num_coordinates == 1:  # On disk, single angles are trials × K, without an axis for the coordinates.
        for name in LOCATION_ARRAYS:
            arrays[name] = arrays[name][:, :, 0]
    message_bytes = np.frombuffer(json.dumps(outcomes.messages).encode(), np.uint8)
    buffer = io.BytesIO()
    np.savez(buffer, messages=message_bytes, **arrays)
    return buffer.getvalue()


def _lost_miscounts(trials: Integers, found: Integers, num_sources: int, axes: int) -> Real:
    """Return `Outcomes.miscounts` for results that were stored without them, with NaN for each location."""
    is_miscounted = (found > 0) & (found != num_sources)
    numbers = np.repeat(trials[is_miscounted], found[is_miscounted])
    return np.column_stack([numbers, np.full((len(numbers), axes), np.nan)])


def decode_chunk(content: bytes) -> Outcomes:
    """Return the results that `encode_chunk` stored as the content of an .npz file.

    Arrays that older run folders lack are filled with NaN. Locations are returned as trials × sources × coordinates.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # Each member is read whole, because its checksum is tested only at its end. With a damaged header, NumPy might
        # stop before that.
        members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    arrays = {name: np.lib.format.read_array(io.BytesIO(member)) for name, member in members.items()}
    # Format 1 has neither of these two arrays.
    arrays.setdefault("cpu_seconds", np.full_like(arrays["seconds"], np.nan))
    arrays.setdefault("optimum", np.full_like(arrays["estimate"], np.nan))
    for name in LOCATION_ARRAYS:
        arrays[name] = np.atleast_3d(arrays[name])
    if "miscounts" not in arrays:  # Releases 0.1 and 0.2 have neither of these two.
        arrays["num_sources"] = np.full_like(arrays["found"], arrays["truth"].shape[1])
        arrays["miscounts"] = _lost_miscounts(arrays["trial"], arrays["found"], *arrays["truth"].shape[1:])
    messages = {int(trial): text for trial, text in json.loads(arrays["messages"].tobytes()).items()}
    return Outcomes(**{name: arrays[name] for name in ARRAYS}, messages=messages)
