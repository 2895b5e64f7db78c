"""Letting an estimator's own child processes import it.

Its module is built from source that travels with the work, so no file has its name. A child that is spawned, and
not forked, imports by name from the `sys.path` that it inherits. So it finds a stand-in, which loads the module.
"""

import sys
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path

from offgrid_cli.methods.external.python_function import UserFunction


def make_importable(function: UserFunction, scratch: Path) -> None:
    folder = scratch / function.fingerprint
    if not function.files or str(folder) in sys.path:
        return
    stand_in = f"from {UserFunction.__module__} import UserFunction\nUserFunction(*{astuple(function)!a}).load()\n"
    with suppress(OSError):
        folder.mkdir(exist_ok=True)
        for name in function.module_names:
            (folder / f"{name}.py").write_text(stand_in)
        sys.path.insert(0, str(folder))
