"""The scores in the summary that can be drawn, with their axis labels and captions."""

from typing import Literal, NamedTuple

from offgrid_cli.folder.run import Run


class Metric(NamedTuple):
    """One column of the summary, and how a figure presents it."""

    column: str
    label: str
    """The label of the y axis."""
    caption: str
    scale: Literal["probability", "log", "linear"] = "probability"
    suffix: str = ""
    """The end of the column's name, such as "_deg", which the columns of its interval and its bound also have."""

    @property
    def interval_columns(self) -> list[str]:
        """The two columns with the ends of the score's 95% interval, such as `rmse_low_deg` and `rmse_high_deg`."""
        stem = self.column.removesuffix(self.suffix)
        return [f"{stem}_low{self.suffix}", f"{stem}_high{self.suffix}"]


METRICS = {
    "rmse": Metric("rmse_deg", "RMSE (degrees)", "Root-mean-square error", "log", "_deg"),
    "resolution": Metric("p_resolved", "Probability of resolution", "Probability of resolving every source"),
    "count": Metric("p_count_correct", "Probability of a right count", "Probability of counting the sources right"),
    "median": Metric("median_error_deg", "Median error (degrees)", "Median of the trials' errors", "log", "_deg"),
    "outliers": Metric("p_outlier", "Outlier rate", "Share of trials with an outlier"),
    "bias": Metric("bias_deg", "Bias (degrees)", "Mean signed error", "linear", "_deg"),
}


def metrics_of(run: Run) -> dict[str, Metric]:
    """Return the scores that can be drawn for a run, by names such as "rmse".

    If sources have a coordinate other than their direction, such as a distance, its RMSE is included too.
    """
    metrics = dict(METRICS)
    for space in run.manifest.spaces:
        for coordinate in space.other_scores:
            metrics[f"rmse_{coordinate.key}"] = Metric(
                column=f"rmse_{coordinate.key}",
                label=f"RMSE of {coordinate.name} ({coordinate.unit})",
                caption=f"Root-mean-square error of the {coordinate.name}",
                scale="log",
                suffix=f"_{coordinate.key}",
            )
    return metrics
