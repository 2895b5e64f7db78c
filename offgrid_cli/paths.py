"""Where the package keeps and finds its own files."""

import os
from pathlib import Path


def cache_folder() -> Path:
    """Return the folder for compiled Numba kernels: NUMBA_CACHE_DIR if set, or else `offgrid` in the user's cache."""
    numba_folder = os.environ.get("NUMBA_CACHE_DIR")
    if numba_folder:
        return Path(numba_folder)
    user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(user_cache, "offgrid")


def bundled_configs() -> dict[str, Path]:
    """Return the path of each config that comes with offgrid, by its name without `.yaml`."""
    package = Path(__file__).parent
    folder = package / "configs"  # A wheel carries them inside the package.
    if not folder.is_dir():
        folder = package.parent / "configs"  # A git checkout has them beside it.
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}
