"""The columns of each table in a run folder."""

from offgrid_cli.folder.manifest import Manifest
from offgrid_cli.model.spaces.space import Space

# The swept keys come before these. New columns go at the end, so that scripts which count columns keep working.
COLUMNS = {
    "estimates": ("trial", "method", "source", "true_deg", "estimate_deg"),
    "solves": (
        "trial", "method", "status", "iterations", "objective", "gap", "seconds", "found", "message", "cpu_seconds",
    ),
    "summary": (
        "method", "trials", "failures", "unconverged",
        "rmse_deg", "rmse_low_deg", "rmse_high_deg",
        "bias_deg", "bias_low_deg", "bias_high_deg", "largest_bias_deg",
        "median_error_deg", "median_error_low_deg", "median_error_high_deg",
        "p_resolved", "p_resolved_low", "p_resolved_high",
        "p_outlier", "p_outlier_low", "p_outlier_high",
        "p_count_correct", "p_count_correct_low", "p_count_correct_high",
        "seconds", "crlb_deg", "crlb_model", "cpu_seconds",
        "optimum_rmse_deg", "optimisation_error_deg", "error_over_own_bound",
    ),
    "trial_bounds": ("trial", "crlb_deg"),
    "bounds": ("bound", "rmse_deg", "caveat"),
    "pairs": (
        "method", "rival", "trials", "rmse_difference_deg", "difference_low_deg", "difference_high_deg", "better",
        "rmse_ratio", "p_value",
    ),
    "failures": ("method", "status", "trials", "first_trial", "message"),
    "miscounts": ("trial", "method", "estimate_deg"),
    "trial_scores": ("trial", "method", "score"),
    "spectra": ("trial", "method", "angle_deg", "power"),
    "traces": ("trial", "method", "iteration", "objective", "dual", "error"),
}  # fmt: skip
# These come even after the columns of further coordinates, which earlier formats had last.
LAST_COLUMNS = {"summary": ("matched_deg", "error_over_matched"), "trial_bounds": ("matched_deg",)}
# The format version that first had each later column. In an older table it reads as empty.
SINCE_FORMAT = dict.fromkeys(
    ("cpu_seconds", "optimum_rmse_deg", "optimisation_error_deg", "error_over_own_bound", "rmse_ratio", "p_value"), 2
) | dict.fromkeys(LAST_COLUMNS["summary"], 3)


def columns_of(manifest: Manifest, table: str) -> list[str]:
    """Return the column names of one of a run's tables, such as "estimates".

    The swept keys come first, then the table's fixed columns, and then columns for further coordinates, such as
    elevation. If the sources have different coordinates in different parts of the sweep, all of them get columns.
    """
    columns = [*manifest.swept, *COLUMNS[table]]
    for space in manifest.spaces:
        columns += [column for column in _columns_of_space(space, table) if column not in columns]
    return [*columns, *LAST_COLUMNS.get(table, ())]


def _columns_of_space(space: Space, table: str) -> list[str]:
    """Return the columns of a table that depend on the coordinates of a source's location, which `space` describes.

    With azimuth and elevation, for example, "estimates" has `true_elevation_deg` and `estimate_elevation_deg` as well
    as `true_deg` and `estimate_deg`. Most tables have no such columns.
    """
    if table == "estimates":
        return [
            column for pair in zip(space.columns("true"), space.columns("estimate"), strict=True) for column in pair
        ]
    if table == "miscounts":
        return space.columns("estimate")
    if table == "spectra":
        return space.spectrum_columns
    if table != "summary":
        return []
    columns = [f"rmse_{coordinate.key}" for coordinate in space.separately_scored]
    for coordinate in space.other_scores:
        columns += [f"rmse_low_{coordinate.key}", f"rmse_high_{coordinate.key}", f"crlb_{coordinate.key}"]
        if space.kind == "near field":
            columns.append(f"matched_{coordinate.key}")
    return columns
