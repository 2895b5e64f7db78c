"""Named cases: a list of scenarios under `sweep.case`, each given as a few changes to the base config."""

from typing import Any, NamedTuple

from offgrid_cli.errors import suggest
from offgrid_cli.study.reading.ranges import MAX_POINTS
from offgrid_cli.study.reading.raw_config import ConfigError, Key, RawConfig
from offgrid_cli.study.reading.validation import normalise_keys
from offgrid_cli.study.sweeping.dotted_keys import SAME_AT_EVERY_POINT, Target, resolve_dotted_key
from offgrid_cli.study.user_parts.section import names_a_function

CASE = "case"
MAX_NAME_LENGTH = 60  # A case's name has to fit in a table's column and beside a figure's axis.


class Change(NamedTuple):
    """A new value for the config key, or the keys, that `target` names."""

    target: Target
    value: Any


Cases = dict[str, list[Change]]
"""For each case's name, the changes that it makes to the base config."""


def read_cases(raw: RawConfig, given: Any, methods: list[dict[str, Any]]) -> Cases:
    """Check the cases that the user has `given` under `sweep.case`, and return the changes that each makes, by name.

    A case is a named scenario, written as changes to the config: `close: {sources.doas: [10, 14]}`. `methods` is the
    config's list of methods, whose options a case may change. The record of lines in `raw` is updated for the keys
    whose spelling is corrected.
    """
    key: Key = ("sweep", CASE)
    if not isinstance(given, dict) or not given:
        raise ConfigError(key, "name each case with what it changes, as in `close: {sources.doas: [10, 14]}`.")
    if len(given) > MAX_POINTS:
        raise ConfigError(key, f"it has {len(given):,} cases, and the limit is {MAX_POINTS:,}. Name fewer.")
    cases: Cases = {}
    respelled_keys: dict[Key, Key] = {}
    for given_name, settings in given.items():
        name = str(given_name).strip()
        case_key = (*key, name)
        if name in cases or not 0 < len(name) <= MAX_NAME_LENGTH or not name.isprintable():
            raise ConfigError(case_key, f"give each case a name of its own, of 1 to {MAX_NAME_LENGTH} characters.")
        if not settings:  # An empty case is the base config itself.
            settings = {}
        if not isinstance(settings, dict):
            raise ConfigError(case_key, "it must be keys and values, as in {snr_db: 10}.")
        changes = []
        for spelling, value in settings.items():
            written_key = (*case_key, spelling)
            target = resolve_dotted_key(str(spelling), methods, written_key)
            check_can_be_swept(target, written_key)
            respelled_keys[written_key] = (*case_key, target.name)
            changes.append(Change(target, respell_value(target, value, written_key)))
        # A whole section is applied before a key inside it, which it would otherwise overwrite.
        cases[name] = sorted(changes, key=lambda change: len(change.target.keys[0]))
    raw.move_all(respelled_keys)
    return cases


def check_can_be_swept(target: Target, key: Key) -> None:
    """Refuse to sweep a config key that cannot vary within a run, such as `trials`.

    `target` names the swept key. The error is reported at the config path `key`.
    """
    top_level_name = target.keys[0][0]
    if top_level_name == "score" and len(target.keys[0]) > 1 and target.keys[0][1] != "function":
        return  # It may be an option of the user's function. The plan checks that there is one.
    if top_level_name in SAME_AT_EVERY_POINT:
        raise ConfigError(key, "it is the same at every point of a run. Set it outside `sweep`.")


def respell_value(target: Target, value: Any, key: Key) -> Any:
    """Return the new `value` for a config key, with any keys inside the value spelled as they are declared.

    This matters only if `target` names a whole section: for `array`, {m: 8} becomes {M: 8}. Any other value is returned
    unchanged. Errors are reported at the config path `key`.
    """
    if target.section is None or (target.name == "score" and names_a_function(value)):
        return value
    return normalise_keys(target.section, value, key)


def select_cases(cases: Cases, wanted: Any, key: Key) -> Cases:
    """Return those of a sweep's named scenarios (`cases`) that `wanted` names. It is one name, or a list of names.

    An unknown name is an error at the config path `key`.
    """
    if not isinstance(wanted, list):
        wanted = [wanted]
    names = [str(name) for name in wanted]
    for name in names:
        if name not in cases:
            advice = suggest(name, cases) if cases else "The config names none."
            raise ConfigError(key, f"there is no case `{name}`. {advice}")
    return {name: cases[name] for name in names}


def drop_overridden_changes(cases: Cases, overridden: Target) -> Cases:
    """Return a sweep's named scenarios (`cases`) without their changes to a config key that `--set` overrides.

    So `--set snr_db=5` holds in every scenario, even in one that is written as `noisy: {snr_db: -10}`.
    """

    def is_overridden(change: Change) -> bool:
        """Return whether the change is to the overridden key, or to a key inside it."""
        changed_key = change.target.keys[0]
        return any(changed_key[: len(key)] == key for key in overridden.keys)

    return {name: [change for change in changes if not is_overridden(change)] for name, changes in cases.items()}
