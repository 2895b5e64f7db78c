"""Named cases: a list of scenarios, each a few changes to the config above it."""

from typing import Any

from offgrid_cli.errors import suggest
from offgrid_cli.study.reading.ranges import MAX_POINTS
from offgrid_cli.study.reading.raw_config import Fault, Key, RawConfig
from offgrid_cli.study.reading.validation import respell
from offgrid_cli.study.sweeping.dotted_keys import SAME_AT_EVERY_POINT, Target, resolve

CASE = "case"
MAX_NAME = 60

Changes = list[tuple[Target, Any]]


def read_cases(raw: RawConfig, given: Any, methods: list[dict[str, Any]]) -> dict[str, Changes]:
    key: Key = ("sweep", CASE)
    if not isinstance(given, dict) or not given:
        raise Fault(key, "name each case with what it changes, as in `close: {sources.doas: [10, 14]}`.")
    if len(given) > MAX_POINTS:
        raise Fault(key, f"it has {len(given):,} cases, and the limit is {MAX_POINTS:,}. Name fewer.")
    cases: dict[str, Changes] = {}
    respelt: dict[Key, Key] = {}
    for name, changes in ((str(name).strip(), changes) for name, changes in given.items()):
        if name in cases or not 0 < len(name) <= MAX_NAME or not name.isprintable():
            raise Fault((*key, name), f"give each case a name of its own, of 1 to {MAX_NAME} characters.")
        if not isinstance(changes or {}, dict):
            raise Fault((*key, name), "it must be keys and values, as in {snr_db: 10}.")
        cases[name] = []
        for spelling, value in (changes or {}).items():
            target = resolve(str(spelling), methods, where := (*key, name, spelling))
            respelt[where] = (*key, name, target.name)
            if target.keys[0][0] in SAME_AT_EVERY_POINT:
                raise Fault(where, "it is the same at every point of a run. Set it outside `sweep`.")
            cases[name].append((target, respell(target.section, value, where) if target.section else value))
        cases[name].sort(key=lambda change: len(change[0].keys[0]))  # a whole section goes in before a key inside it
    raw.move_all(respelt)
    return cases


def chosen_cases(cases: dict[str, Changes], wanted: Any, key: Key) -> dict[str, Changes]:
    names = [str(name) for name in (wanted if isinstance(wanted, list) else [wanted])]
    for name in names:
        if name not in cases:
            raise Fault(
                key, f"there is no case `{name}`. {suggest(name, cases) if cases else 'The config names none.'}"
            )
    return {name: cases[name] for name in names}


def without(cases: dict[str, Changes], fixed: Target) -> dict[str, Changes]:
    """What `--set` fixes holds in every case."""
    return {
        name: [change for change in changes if not any(change[0].keys[0][: len(key)] == key for key in fixed.keys)]
        for name, changes in cases.items()
    }
