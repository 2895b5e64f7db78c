"""Every built-in method by name. A method's module is imported only when it is asked for."""

import re
from importlib import import_module

from offgrid_cli.methods.base import AnyMethod

METHODS = {
    "cadmm": "cadmm.Cadmm",
    "aspg-l1": "aspg.AspgL1",
    "aspg-l2": "aspg.AspgL2",
    "egt": "egt.Egt",
    "sdco": "sdco.Sdco",
    "sdco-ct": "sdco.SdcoCt",
    "mlfbf": "mlfbf.Mlfbf",
    "cvx": "cvx.Cvx",
    "active-set": "active_set.ActiveSet",
    "sparse-ml": "sparse_ml.SparseMl",
    "bartlett": "bartlett.Bartlett",
    "capon": "capon.Capon",
    "music": "music.Music",
    "coarray-music": "music.CoarrayMusic",
    "root-music": "root_music.RootMusic",
    "esprit": "esprit.Esprit",
    "spice": "spice.Spice",
    "sbl": "sbl.Sbl",
    "ogsbi": "ogsbi.Ogsbi",
    "l1-svd": "l1_svd.L1Svd",
}


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower().replace("ℓ", "l"))


_SPELLINGS = {_letters(name): name for name in METHODS} | {
    "egtbased": "egt",
    "admm": "cadmm",
    "mvdr": "capon",
}


def canonical_name(spelling: str) -> str | None:
    """The registry's name for a method, however it is capitalised or hyphenated: `M+LFBF` is `mlfbf`."""
    return _SPELLINGS.get(_letters(spelling))


def method_type(name: str) -> type[AnyMethod]:
    module, _, attribute = METHODS[name].partition(".")
    found: type[AnyMethod] = getattr(import_module(f"offgrid_cli.methods.{module}"), attribute)
    return found
