"""Which methods `methods.KEY` reaches, when both a user's function and a built-in method have an option KEY.

A release that gives a built-in method a new option must not change what an existing config means. So beside a user's
function, the key reaches only the built-in options that release 0.2 had, and only with values that fit them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from offgrid_cli.errors import warn
from offgrid_cli.methods.registry import METHODS
from offgrid_cli.study.method_specs import declared_options, is_own
from offgrid_cli.study.reading.raw_config import Key, fold
from offgrid_cli.study.sweeping.dotted_keys import Target

# Never add to these.
COMMON_OPTIONS_OF_0_2 = "count smooth forward_backward coarray band bins"
OPTIONS_OF_0_2 = {
    "cadmm": "noise_power weighted max_iter tol eta rho",
    "aspg-l1": "noise_power weighted max_iter tol eta mu gamma step",
    "aspg-l2": "noise_power weighted max_iter tol eta mu gamma step",
    "egt": "noise_power weighted max_iter tol eta reformulation",
    "sdco": "noise_power weighted max_iter tol epsilon mu gamma",
    "sdco-ct": "noise_power weighted max_iter tol epsilon mu gamma round_iter alpha mu_min",
    "mlfbf": "noise_power weighted max_iter tol eta coupling",
    "cvx": "noise_power weighted problem eta epsilon max_iter tol",
    "active-set": "noise_power weighted eta max_iter tol",
    "sparse-ml": "model eta noise_power max_iter tol",
    "bartlett": "refine combine",
    "capon": "refine combine loading",
    "music": "refine combine",
    "coarray-music": "refine combine",
    "root-music": "",
    "esprit": "fit weighted",
    "min-norm": "refine combine",
    "unitary-esprit": "fit",
    "wsf": "search",
    "pr-dml": "refine",
    "pr-wsf": "refine",
    "spice": "max_iter tol",
    "sbl": "noise_power max_iter tol",
    "ogsbi": "step rho max_iter tol",
    "l1-svd": "noise_power confidence max_iter tol",
    "iaa": "refine max_iter",
    "spa": "tol",
    "anm": "tol tau noise_power",
    "struct-cov-ml": "tol noise_power max_iter",
    "nomp": "max_iter tol",
    "srp-phat": "refine",
    "cssm": "refine rounds",
    "waves": "refine rounds",
    "tops": "refine project",
}


class SharedKeys:
    def __init__(self, methods: list[dict[str, Any]], config: Any) -> None:
        """`config` is all that the user wrote, in nested lists and mappings."""
        self._methods, self._may_have_a_band = methods, _may_have_a_band(config)

    def narrowed(self, target: Target, values: Sequence[Any]) -> Target:
        """The target without the built-in options that it must not reach. Says what it reaches, if that is in doubt."""
        if not target.reaches_every_method or target.name == "methods.count":  # which means the same to all
            return target
        own = [key for key in target.keys if is_own(self._method(key))]
        if not own:
            return target
        fitting = [key for key in target.keys if key not in own and all(self._fits(key, value) for value in values)]
        reached = [key for key in fitting if self._is_old(key)]
        if reached:
            warn(
                f"`{target.name}` reaches both your {self._labels(own)} and the built-in {self._labels(reached)}. "
                f"For yours alone, write `{self._spelt_out(own[0])}`."
            )
        if spared := [key for key in fitting if key not in reached]:
            warn(
                f"`{target.name}` reaches your {self._labels(own)}, but not the built-in {self._labels(spared)}, where "
                f"the option is newer. For that, write `{self._spelt_out(spared[0])}`."
            )
        return replace(target, keys=tuple(key for key in target.keys if key in own or key in reached))

    def _method(self, key: Key) -> dict[str, Any]:
        return self._methods[int(key[1])]

    def _labels(self, keys: list[Key]) -> str:
        return ", ".join(f"`{self._method(key)['label']}`" for key in keys)

    def _spelt_out(self, key: Key) -> str:
        return f"methods.{self._method(key)['label']}.{key[-1]}"

    def _is_old(self, key: Key) -> bool:
        if self._method(key)["name"] not in METHODS:  # An installed class gets no new options from our releases.
            return True
        options = OPTIONS_OF_0_2.get(self._method(key)["name"])
        return options is not None and key[-1] in f"{COMMON_OPTIONS_OF_0_2} {options}".split()

    def _fits(self, key: Key, value: Any) -> bool:
        try:
            declared_options(self._method(key)).model_validate({key[-1]: value})
        except ValidationError:
            return False
        return key[-1] != "band" or self._may_have_a_band


def _may_have_a_band(config: Any, above: str = "") -> bool:
    """Whether `wideband` or `recordings.band` stands anywhere in it."""
    if isinstance(config, list):
        return any(_may_have_a_band(item, above) for item in config)
    if not isinstance(config, dict):
        return False
    keys = {f"{above}.{fold(str(name))}": value for name, value in config.items()}
    return any(
        ".wideband" in key or key.endswith(".recordings.band") or _may_have_a_band(value, key)
        for key, value in keys.items()
    )
