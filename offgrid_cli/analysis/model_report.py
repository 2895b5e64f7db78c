"""How `offgrid estimate` shows the imperfections that a method has fitted."""

import cmath
import math
from typing import Any

import numpy as np

from offgrid_cli.methods.estimate import FittedModel


def model_sentences(model: FittedModel) -> list[str]:
    """Return a line that names the chosen model, and one for each value that was fitted for the whole array."""
    lines = [f"Model: {model.summary}"]
    if model.coupling is not None:
        magnitude, phase = cmath.polar(model.coupling)
        lines.append(f"Coupling of the nearest sensors: {magnitude:.3f} at {math.degrees(phase):.0f}°")
    if model.steering_error is not None:
        lines.append(f"Errors of the steering vectors that follow no model: roughly {model.steering_error:.0%}")
    if model.noise_correlation is not None:
        sector = ""
        if model.noise_direction_deg is not None:
            sector = ", from around " + ", ".join(f"{angle:.0f}°" for angle in model.noise_direction_deg)
        lines.append(f"Correlation of the nearest sensors' noise: {model.noise_correlation:.2f}{sector}")
    if model.degrees_of_freedom is not None:
        lines.append(f"Degrees of freedom of the impulses, as Student's t: {model.degrees_of_freedom:g}")
    if model.gains is not None or model.steering_error is not None:
        lines.append("A phase error that grows steadily across the array cannot be seen, and would move every angle.")
    return lines


def sensor_columns(model: FittedModel) -> dict[str, list[str]]:
    """Return the values that were fitted for each sensor as the columns of a table, by their headings."""
    columns = {}
    if model.gains is not None:
        columns["Gain"] = [f"{gain:.3f}" for gain in np.abs(model.gains)]
        columns["Phase (°)"] = [f"{phase:.1f}" for phase in np.angle(model.gains, deg=True)]
    if model.position_errors is not None:
        rows = model.position_errors.reshape(len(model.position_errors), -1)
        columns["Position error (λ)"] = [", ".join(f"{offset:.3f}" for offset in row) for row in rows]
    if model.noise_powers is not None:
        columns["Relative noise power"] = [f"{power:.3g}" for power in model.noise_powers]
    return columns


def model_as_json(model: FittedModel) -> dict[str, Any]:
    """Return the entries that `offgrid estimate --json` prints for a fitted model. What was not fitted is left out."""
    entries: dict[str, Any] = {"noise_model": model.noise_model, "array_model": model.array_model}
    if model.gains is not None:
        entries |= {"gains": np.abs(model.gains).tolist(), "phases_deg": np.angle(model.gains, deg=True).tolist()}
    if model.coupling is not None:
        entries |= {"coupling": abs(model.coupling), "coupling_phase_deg": math.degrees(cmath.phase(model.coupling))}
    for name in (
        "position_errors",
        "steering_error",
        "noise_powers",
        "noise_correlation",
        "noise_direction_deg",
        "degrees_of_freedom",
    ):
        if (value := getattr(model, name)) is not None:
            entries[name] = np.asarray(value).tolist()
    return entries
