"""Monte Carlo experiments for direction-of-arrival estimation.

The names below are imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from offgrid_cli.errors import InputError, OffgridWarning, RunError
from offgrid_cli.version import __version__

if TYPE_CHECKING:
    from offgrid_cli.analysis.finding import Finding
    from offgrid_cli.api import bound, estimate, estimate_file, export, load_run, observe, plot, run, simulate
    from offgrid_cli.folder.run import Run
    from offgrid_cli.methods.base import Capabilities, Method
    from offgrid_cli.methods.common_options import Options
    from offgrid_cli.methods.estimate import Estimate
    from offgrid_cli.model.arrays import Array
    from offgrid_cli.model.observation import Observation
    from offgrid_cli.model.simulation.scene import Scene
    from offgrid_cli.model.spaces.grid import Grid
    from offgrid_cli.model.trials import Trial
    from offgrid_cli.types import Status

_HOMES = {
    "Array": "model.arrays",
    "Capabilities": "methods.base",
    "Estimate": "methods.estimate",
    "Finding": "analysis.finding",
    "Grid": "model.spaces.grid",
    "Method": "methods.base",
    "Observation": "model.observation",
    "Options": "methods.common_options",
    "Run": "folder.run",
    "Scene": "model.simulation.scene",
    "Status": "types",
    "Trial": "model.trials",
}

__all__ = [
    "Array", "Capabilities", "Estimate", "Finding", "Grid", "InputError", "Method", "Observation", "OffgridWarning",
    "Options", "Run", "RunError", "Scene", "Status", "Trial", "__version__", "bound", "estimate", "estimate_file",
    "export", "load_run", "observe", "plot", "run", "simulate",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """Import one of the package's public names from the module that defines it, when the name is used."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)
    globals()[name] = value  # The next use then finds it at once.
    return value


def __dir__() -> list[str]:
    return __all__
