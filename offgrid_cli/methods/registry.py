"""Every built-in method by name. A method's module is imported only when it is asked for."""

import re
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from offgrid_cli.methods.base import AnyMethod
from offgrid_cli.methods.definition import Definition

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


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower().replace("ℓ", "l"))


_SPELLINGS = {_letters(name): name for name in METHODS} | {
    "egtbased": "egt",
    "admm": "cadmm",
    "mvdr": "capon",
    "structcovmle": "struct-cov-ml",
}


def canonical_name(spelling: str) -> str | None:
    """The registry's name for a method, however it is capitalised or hyphenated: `M+LFBF` is `mlfbf`."""
    return _SPELLINGS.get(_letters(spelling))


def method_type(name: str) -> type[AnyMethod]:
    module, _, attribute = METHODS[name].rpartition(".")
    found: type[AnyMethod] = getattr(import_module(f"offgrid_cli.methods.{module}"), attribute)
    return found


@dataclass(frozen=True)
class BuiltIn(Definition):
    name: str
    is_built_in = True

    @property
    def method_class(self) -> type[AnyMethod]:
        return method_type(self.name)

    @property
    def identity(self) -> str:
        return self.name

    def build(self, options: dict[str, Any], has_frequencies: bool) -> AnyMethod:
        return self.method_class(self.method_class.options_type.model_validate(options))
