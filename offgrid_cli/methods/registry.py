"""Every built-in method by name. A method's module is imported only when it is asked for."""

import re
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

from offgrid_cli.methods.base import AnyMethod
from offgrid_cli.methods.definition import Definition

# The module and the class of each method, below `offgrid_cli.methods`.
METHODS = {
    "cadmm": "paper.cadmm.Cadmm",
    "aspg-l1": "paper.aspg.AspgL1",
    "aspg-l2": "paper.aspg.AspgL2",
    "egt": "paper.egt.Egt",
    "sdco": "paper.sdco.Sdco",
    "sdco-ct": "paper.sdco.SdcoCt",
    "mlfbf": "paper.mlfbf.Mlfbf",
    "cvx": "paper.cvx.Cvx",
    "active-set": "paper.active_set.ActiveSet",
    "sparse-ml": "likelihood.sparse_ml.SparseMl",
    "bartlett": "subspace.bartlett.Bartlett",
    "capon": "subspace.capon.Capon",
    "music": "subspace.music.Music",
    "coarray-music": "subspace.music.CoarrayMusic",
    "root-music": "subspace.root_music.RootMusic",
    "esprit": "subspace.esprit.Esprit",
    "min-norm": "subspace.min_norm.MinNorm",
    "unitary-esprit": "subspace.unitary_esprit.UnitaryEsprit",
    "wsf": "subspace.wsf.Wsf",
    "pr-dml": "subspace.partial_relaxation.PrDml",
    "pr-wsf": "subspace.partial_relaxation.PrWsf",
    "spice": "sparse.spice.Spice",
    "sbl": "sparse.sbl.Sbl",
    "ogsbi": "sparse.ogsbi.Ogsbi",
    "l1-svd": "sparse.l1_svd.L1Svd",
    "iaa": "sparse.iaa.Iaa",
    "omp": "sparse.omp.Omp",
    "spa": "gridless.spa.Spa",
    "anm": "gridless.anm.Anm",
    "struct-cov-ml": "gridless.struct_cov_ml.StructCovMl",
    "nomp": "gridless.nomp.Nomp",
    "srp-phat": "wideband.srp_phat.SrpPhat",
    "cssm": "wideband.cssm.Cssm",
    "waves": "wideband.waves.Waves",
    "tops": "wideband.tops.Tops",
    "direct-path": "speech.direct_path.DirectPath",
}


def _simplified(name: str) -> str:
    """Return only the letters and digits of a name, in lower case: "ℓ1-SVD" becomes "l1svd"."""
    return re.sub(r"[\W_]", "", name.lower().replace("ℓ", "l"))


# Other names under which some of the methods are known.
_ALIASES = {
    "egtbased": "egt",
    "admm": "cadmm",
    "mvdr": "capon",
    "structcovmle": "struct-cov-ml",
}
_NAMES_BY_SPELLING = {_simplified(name): name for name in METHODS} | _ALIASES


def canonical_name(spelling: str) -> str | None:
    """Return the name under which a built-in method is listed, or None if there is no such method.

    Capitals and punctuation do not matter, so "M+LFBF" gives "mlfbf".
    """
    return _NAMES_BY_SPELLING.get(_simplified(spelling))


@cache
def method_type(name: str) -> type[AnyMethod]:
    """Import and return the class of a built-in method. `name` must be a key of `METHODS`."""
    module_name, _, class_name = METHODS[name].rpartition(".")
    module = import_module(f"offgrid_cli.methods.{module_name}")
    method_class: type[AnyMethod] = getattr(module, class_name)
    return method_class


@dataclass(frozen=True)
class BuiltIn(Definition):
    """The definition of a method that comes with offgrid. Its name is enough to identify it."""

    name: str
    is_built_in = True

    @property
    def method_class(self) -> type[AnyMethod]:
        """The class of this built-in method. Its module is imported on first use."""
        return method_type(self.name)

    @property
    def identity(self) -> str:
        """The method's name, which is all that is needed to tell one built-in method's code from another's."""
        return self.name

    def build(self, options: dict[str, Any], has_frequencies: bool) -> AnyMethod:
        """Check the options and return the method with them. A built-in method has no use for `has_frequencies`."""
        checked_options = self.method_class.options_type.model_validate(options)
        return self.method_class(checked_options)
