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
from offgrid_cli.study.method_specs import declared_options
from offgrid_cli.study.reading.raw_config import Key, normalise_name
from offgrid_cli.study.sweeping.dotted_keys import Target

# Values that an option of release 0.2 has gained since. There they reached only a user's function.
VALUES_NEWER_THAN_0_2 = {("weighted", "auto")}

# The options that every built-in method had in release 0.2, and those that each had besides. Never add to these.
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
    """Decides which methods of one config a key `methods.KEY` reaches.

    An option of one method is named here by its path in the config, such as ("methods", 0, "tol").
    """

    def __init__(self, methods: list[dict[str, Any]], config: Any) -> None:
        """Keep a config's list of `methods`, and note whether its data can have several frequencies.

        `config` is all that the user wrote, as nested lists and dicts.
        """
        self._methods = methods
        self._config_has_band = _mentions_band(config)

    def narrowed(self, target: Target, values: Sequence[Any]) -> Target:
        """Return `target`, the options that a key such as `methods.tol` names, without those that it must not change.

        Options are dropped only if a user's function has the option too, and never for `count`. A built-in method is
        then kept only if its option accepts all the `values` and existed in release 0.2. So a later release that adds
        an option does not change what an old config means. A warning names the built-in methods that the user may not
        expect to be changed, or to be left out.
        """
        if not target.reaches_every_method:
            return target
        if target.name == "methods.count":  # This option means the same to every method.
            return target
        user_keys = [key for key in target.keys if not declared_options(self._method_at(key))]
        if not user_keys:
            return target

        reached_keys, newer_keys = [], []
        for key in target.keys:
            if key in user_keys or not all(self._accepts(key, value) for value in values):
                continue
            if self._is_newer_than_0_2(key):
                newer_keys.append(key)
            else:
                reached_keys.append(key)
        self._warn_of_reach(target.name, user_keys, reached_keys, newer_keys)
        kept_keys = tuple(key for key in target.keys if key in user_keys or key in reached_keys)
        return replace(target, keys=kept_keys)

    def _accepts(self, key: Key, value: Any) -> bool:
        """Return whether a built-in method's option can take this value.

        `key` is the option's path in the config, as in ("methods", 0, "tol").
        """
        option = key[-1]
        if (option, str(value).strip().lower()) in VALUES_NEWER_THAN_0_2:
            return False
        options_type = declared_options(self._method_at(key))
        assert options_type is not None
        try:
            options_type.model_validate({option: value})
        except ValidationError as invalid:
            # A user's class may have other options without a default, which are missing here.
            if any(error["type"] != "missing" or len(error["loc"]) > 1 for error in invalid.errors()):
                return False
        if option == "band":  # It chooses among the frequencies of the data, so the data must have some.
            return self._config_has_band
        return True

    def _is_newer_than_0_2(self, key: Key) -> bool:
        """Return whether a method's option was added after release 0.2 of offgrid.

        `key` is the option's path in the config, as in ("methods", 0, "tol").
        """
        method = self._method_at(key)
        method_name = method["name"]
        if "function" in method or method_name not in METHODS:  # A user's class gets no new options from our releases.
            return False
        if method_name not in OPTIONS_OF_0_2:  # The whole method is newer.
            return True
        old_options = COMMON_OPTIONS_OF_0_2.split() + OPTIONS_OF_0_2[method_name].split()
        return key[-1] not in old_options

    def _warn_of_reach(self, name: str, user_keys: list[Key], reached_keys: list[Key], newer_keys: list[Key]) -> None:
        """Warn if a key such as `methods.tol` changes built-in methods as well as a user's, or leaves some out.

        `name` is that key. Each list holds config paths such as ("methods", 0, "tol"). `user_keys` are in the user's
        functions. `reached_keys` are in the built-in methods that are changed too. `newer_keys` are in the built-in
        methods that are left out, because they gained the option after release 0.2.
        """
        user_labels = self._list_labels(user_keys)
        if reached_keys:
            warn(
                f"`{name}` reaches both your {user_labels} and the built-in {self._list_labels(reached_keys)}. "
                f"For yours alone, write `{self._dotted_key_for(user_keys[0])}`."
            )
        if newer_keys:
            warn(
                f"`{name}` reaches your {user_labels}, but not the built-in {self._list_labels(newer_keys)}, where "
                f"the option is newer. For that, write `{self._dotted_key_for(newer_keys[0])}`."
            )

    def _method_at(self, key: Key) -> dict[str, Any]:
        """Return the entry of the config's `methods` that a path such as ("methods", 0, "tol") leads into."""
        return self._methods[int(key[1])]

    def _list_labels(self, keys: list[Key]) -> str:
        """Return the labels of some methods as text for a message.

        Each of `keys` is the config path of an option of one method, as in ("methods", 0, "tol").
        """
        return ", ".join(f"`{self._method_at(key)['label']}`" for key in keys)

    def _dotted_key_for(self, key: Key) -> str:
        """Return the key that a user would type for one method's option.

        For example, the config path ("methods", 0, "tol") gives "methods.mine.tol" if the first method's label is
        `mine`.
        """
        return f"methods.{self._method_at(key)['label']}.{key[-1]}"


def _mentions_band(config: Any, parent_path: str = "") -> bool:
    """Return whether the key `wideband` or `recordings.band` appears anywhere in a config, even within its sweep.

    `config` is nested lists and dicts. In a recursive call, `parent_path` has the keys above this part of the config,
    as in ".sweep.case".
    """
    if isinstance(config, list):
        return any(_mentions_band(item, parent_path) for item in config)
    if not isinstance(config, dict):
        return False
    for name, value in config.items():
        path = f"{parent_path}.{normalise_name(str(name))}"
        if ".wideband" in path or path.endswith(".recordings.band") or _mentions_band(value, path):
            return True
    return False
