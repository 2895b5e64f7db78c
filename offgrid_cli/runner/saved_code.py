"""The copies of users' code that a run folder keeps, so that the run can be repeated after the originals change."""

from pathlib import Path, PurePosixPath
from typing import NamedTuple

from offgrid_cli.folder.files import inner_folder, write_atomically
from offgrid_cli.methods.definition import Code
from offgrid_cli.methods.external.copies import Entry, home_in_copy, paths_in_copy
from offgrid_cli.study.plan import Plan
from offgrid_cli.study.reading.raw_config import Key

METHODS_FOLDER = "estimators"
MODEL_FOLDER = "model"  # for simulators, responses, scores and data sets
FOLDER_NAME_LENGTH = 8  # Each method's copy is in a folder that is named by so many characters of the code's hash.


class CodeCopy(NamedTuple):
    """The copy of one method's files. All paths are relative to the run folder."""

    main_file: PurePosixPath
    """The file that has the method's function."""
    entries: dict[PurePosixPath, Entry]
    """Every file, link and folder of the copy."""


CodeCopies = dict[str | tuple[Key, str], CodeCopy]
"""The copy of each method by its label, and that of each other part of the study by its key in `Plan.files`."""


def plan_code_copies(plan: Plan) -> CodeCopies:
    """Decide where the run folder will keep a copy of each of the user's files. Nothing is written yet.

    A method's copy has all the files that its method uses at any point of the
    sweep. Its folder is named by a hash of the code, as in `estimators/1a2b3c4d`.
    """
    copies: CodeCopies = {}
    for index, spec in enumerate(plan.points[0].methods):
        code = spec.definition.code
        if code is None:
            continue
        copies[spec.label] = _plan_copy(code._replace(entries=_files_at_all_points(plan, index)), METHODS_FOLDER)
    for place, code in plan.files.items():
        copies[place] = _plan_copy(code, MODEL_FOLDER)
    return copies


def _plan_copy(code: Code, parent: str) -> CodeCopy:
    """Return the copy of some files in the run folder's subfolder `parent`."""
    original_folder = code.main_file.parent
    root = PurePosixPath(parent, code.fingerprint[:FOLDER_NAME_LENGTH])
    return CodeCopy(
        main_file=root / home_in_copy(code.entries, original_folder) / code.main_file.name,
        entries={root / path: entry for path, entry in paths_in_copy(code.entries, original_folder).items()},
    )


def _files_at_all_points(plan: Plan, method_index: int) -> dict[str, Entry]:
    """Return all the files that one user's method needs at any point of the sweep.

    The keys are paths relative to the folder of the method's main file. Each value is a file's content, a path to link
    to, or None for a folder.
    """
    entries: dict[str, Entry] = {}
    seen_ids = set()  # Points usually share one definition, whose files need to be listed only once.
    for point in plan.points:
        definition = point.methods[method_index].definition
        if id(definition) in seen_ids:
            continue
        seen_ids.add(id(definition))
        code = definition.code
        assert code is not None
        entries |= code.entries
    return entries


def write_code_copies(copies: CodeCopies, run_folder: Path) -> None:
    """Copy the user's files into the run folder, at the paths that `plan_code_copies` chose."""
    for code_copy in copies.values():
        for path, entry in code_copy.entries.items():
            _write_entry(run_folder, path, entry)


def _write_entry(run_folder: Path, relative_path: PurePosixPath, entry: Entry) -> None:
    """Create one folder, file or symbolic link at `relative_path` in the run folder.

    `entry` is None for a folder, the content in bytes for a file, or the path that a link should point to.
    """
    if entry is None:
        inner_folder(run_folder, *relative_path.parts)
        return
    path = inner_folder(run_folder, *relative_path.parent.parts) / relative_path.name
    if isinstance(entry, bytes):
        with write_atomically(path) as file:
            file.write(entry)
    elif path.resolve() != entry:
        path.unlink(missing_ok=True)
        path.symlink_to(entry)
