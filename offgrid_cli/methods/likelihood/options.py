"""The options of `sparse-ml`."""

from typing import Literal

from offgrid_cli.methods.common_options import Options
from offgrid_cli.options import Iterations, NonNegative, Positive, option

NoiseModel = Literal["auto", "white", "nonuniform", "correlated", "impulsive"]
ArrayModel = Literal["auto", "exact", "gain-phase", "coupling"]


class SparseMlOptions(Options):
    model: Literal["auto", "uncorrelated", "correlated"] = option(
        "auto",
        "Fit the sources' powers; or their whole covariance, which covers coherent sources; or, with auto, the second "
        "where the data reject the first.",
    )
    noise_model: NoiseModel = option(
        "auto",
        "Fit white noise; each sensor's own power; a correlation between sensors; or weights for impulsive snapshots. "
        "With auto, any of these that the data support.",
    )
    array_model: ArrayModel = option(
        "auto",
        "Take the array as exact; fit each sensor's gain and phase; or fit mutual coupling. With auto, any of these "
        "that the data support.",
    )
    eta: Positive | None = option(None, "η of the group lasso, whose clusters are then tried as a start too.")
    noise_power: NonNegative | None = option(None, "σ² for that start. The likelihood fits its own.")
    max_iter: Iterations = option(200, "Most scoring steps from each start.")
    tol: NonNegative = option(1e-5, "Stop when a step promises less than this gain in log-likelihood.")
