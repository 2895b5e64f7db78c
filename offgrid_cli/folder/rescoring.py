"""Any measure of error, from a run's table of estimates."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from offgrid_cli.errors import InputError, suggest
from offgrid_cli.folder.manifest import Manifest
from offgrid_cli.model.spaces.space import Space
from offgrid_cli.scoring.measures import Measure
from offgrid_cli.types import Real


def rescore(estimates: pd.DataFrame, manifest: Manifest, measure: Measure) -> pd.DataFrame:
    for key in measure.pool:
        if key not in manifest.swept:
            mend = suggest(key, manifest.swept) if manifest.swept else "Leave it out."
            raise InputError(f"the run does not sweep `{key}`, so it cannot be pooled. {mend}")
    keys = [*manifest.swept, "method"]
    kept = [key for key in keys if key not in measure.pool]
    parts: dict[tuple[Any, ...], list[Real]] = defaultdict(list)
    for values, rows in estimates.groupby(keys, sort=False):
        place = dict(zip(keys, values, strict=True))
        space, count = manifest.point_at(place).space, int(rows["source"].max()) + 1
        _, estimate, truth = arrays_of(rows.dropna(subset="estimate_deg"), count, space)
        errors, name = measure.errors(estimate, truth, space), tuple(place[key] for key in kept)
        if (measure.source or 0) >= count:
            raise InputError(f"there is no source {measure.source}: they count from 0 to {count - 1}.")
        for source in range(count) if measure.each_source else [measure.source]:
            own = errors if source is None else errors[:, source, None]
            parts[(*name, source)[: len(name) + measure.each_source]].append(measure.of_trials(own))
    joined = {name: np.concatenate(each) for name, each in parts.items()}
    columns = [*kept, *["source"] * measure.each_source, "trials", "score", "score_low", "score_high"]
    return pd.DataFrame([(*name, len(each), *measure.interval(each)) for name, each in joined.items()], columns=columns)


def worst_trials(estimates: pd.DataFrame, manifest: Manifest, most: int) -> list[tuple[dict[str, Any], int]]:
    """Of one method: its failures, then its largest errors."""
    found: list[tuple[float, dict[str, Any], int]] = []
    for values, rows in estimates.groupby([*manifest.swept, "method"], sort=False):
        space = manifest.point_at(place := dict(zip(manifest.swept, values, strict=False))).space
        trials, estimate, truth = arrays_of(rows, int(rows["source"].max()) + 1, space)
        errors = np.nan_to_num(space.distance(estimate, truth).max(axis=1), nan=np.inf)
        found += [(errors[row], place, int(trials[row])) for row in np.argsort(-errors, kind="stable")[:most]]
    return [(place, trial) for _, place, trial in sorted(found, key=lambda one: -one[0])[:most]]


def arrays_of(rows: pd.DataFrame, count: int, space: Space) -> tuple[Real, Real, Real]:
    """Return the trials in one method's rows at one point, and their estimates and truths as trials × K × P."""
    rows = rows.sort_values(["trial", "source"])
    if len(rows) % count or rows.duplicated(["trial", "source"]).any():
        raise InputError("estimates.csv has lost rows, or has some twice. Restore it, or resume the run.")
    estimate, truth = (
        rows[space.columns(prefix)].to_numpy(float).reshape(-1, count, space.axes) for prefix in ("estimate", "true")
    )
    return rows["trial"].to_numpy(float)[::count], estimate, truth
