"""Finding the functions and files that a config names as its simulator, its array's response and its score."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.methods.definition import Code, fingerprint_of
from offgrid_cli.methods.external.octave_function import OctaveFunction
from offgrid_cli.methods.external.python_code import PythonCode
from offgrid_cli.methods.resolver import Resolver
from offgrid_cli.model.response.base import Response
from offgrid_cli.model.simulation.simulator import Simulation
from offgrid_cli.model.simulation.streams import digest
from offgrid_cli.study.config import Config
from offgrid_cli.study.reading.raw_config import Key, errors_at
from offgrid_cli.study.user_parts.function import UserFunction
from offgrid_cli.study.user_parts.octave_simulator import OctaveSimulator
from offgrid_cli.study.user_parts.response import FunctionRecipe, TableRecipe
from offgrid_cli.study.user_parts.score import UserScore
from offgrid_cli.study.user_parts.section import RESPONSE, SCORE, SIMULATOR, Section, options_of
from offgrid_cli.study.user_parts.simulator import Simulator, UserSimulation


class PartFinder:
    """Finds the user's parts of a study, and reads each file once, however many points of the sweep use it.

    Attributes
    ----------
    files
        What a run folder keeps a copy of, by the section of the config and the text with which the config names it.
    fingerprints
        A hash of each part's code or table, under a description for the user.
    """

    def __init__(self, folder: Path) -> None:
        """Start with nothing read. `folder` is the folder to which the user's paths are relative."""
        self._folder = folder
        self._resolver = Resolver(folder)
        self._tables: dict[str, TableRecipe] = {}
        self._tested_simulators: set[str] = set()  # a hash of the code and the options of each
        self.files: dict[tuple[Key, str], Code] = {}
        self.fingerprints: dict[str, str] = {}

    def with_response_found(self, config: Config) -> Config:
        """Return a config whose `array.response` is a recipe for the response, and not the section that names it."""
        section = config.array.response
        if section is None:
            return config
        with errors_at(*RESPONSE):
            response = self.response(section, config.seed)
        return config.model_copy(update={"array": config.array.model_copy(update={"response": response})})

    def response(self, section: Section, seed: int) -> Any:
        """Return the recipe for the response that a section names. A `Response` object is returned as it is."""
        if "function" not in section:
            if len(section) > 1:
                option = next(name for name in section if name != "file")
                raise InputError(f"a table takes no options. Remove `{option}`, or name a `function`.")
            return self._table(section["file"])
        given = section["function"]
        if isinstance(given, Response):
            return given
        if isinstance(given, type) or not (isinstance(given, str) or callable(given)):
            raise InputError(f"the response is {given!r}. Give a function of the positions and the angles.")
        return FunctionRecipe(self._python_function(RESPONSE, section, ("positions", "angles_deg"), ("rng",)), seed)

    def simulation(self, config: Config, simulation: Simulation) -> UserSimulation:
        """Return the trials that a config's `simulator` makes of those of `simulation`. Trial 0 is drawn as a test."""
        with errors_at(*SIMULATOR):
            simulator = self._simulator(config.simulator)
            trials = UserSimulation(simulation, simulator, keeps_bounds=config.bounds == "nominal")
            identity = digest(simulator.identity)
            with np.errstate(all="ignore"):
                trials.adopt_first_trial(is_new_simulator=identity not in self._tested_simulators)
            self._tested_simulators.add(identity)
        return trials

    def score(self, section: Section, seed: int) -> UserScore:
        """Return the score that a section names."""
        with errors_at(*SCORE):
            function = self._python_function(SCORE, section, ("estimate_deg", "true_deg"), ("found_deg", "rng"))
        return UserScore(function, section, seed)

    def _simulator(self, section: Section) -> Simulator:
        """Return the Python or Octave function that a `simulator` section names, with its options."""
        if "function" not in section:
            raise InputError("it names a file of data. Name a function, or give the file as `dataset`.")
        code = self._find(SIMULATOR, section)
        if isinstance(code, OctaveFunction):
            return OctaveSimulator(code, options_of(section))
        if code.files:
            # Under another fingerprint the file is loaded as a module of its own. An estimator in the same file then
            # cannot read the truth from its global variables.
            code = replace(code, fingerprint=fingerprint_of([code.fingerprint.encode(), b"simulator"]))
        return UserFunction(code, options_of(section), ("scene", "rng"))

    def _python_function(
        self, key: Key, section: Section, arguments: tuple[str, ...], extras: tuple[str, ...]
    ) -> UserFunction:
        """Return the function that the section at `key` names, which must be in Python. See `UserFunction`."""
        reference = section["function"]
        if isinstance(reference, str) and reference.strip().endswith(".m"):
            advice = "Save the steering vectors as a table" if key == RESPONSE else "Write it in Python"
            raise InputError(f"only a method or a simulator can be a .m function. {advice}.")
        if isinstance(reference, str) and ":" not in reference:
            raise InputError(f"`{reference}` names no function. Write it as `mine.py:{key[-1]}`.")
        code = self._find(key, section)
        assert isinstance(code, PythonCode)
        return UserFunction(code, options_of(section), arguments, extras)

    def _find(self, key: Key, section: Section) -> PythonCode | OctaveFunction:
        """Find the code that the section at `key` names, and note its files and its fingerprint."""
        reference = section["function"]
        code = self._resolver.function(reference, options_of(section), "result = {}(scene, options)")
        assert isinstance(code, PythonCode | OctaveFunction)
        name = code.name if isinstance(code, OctaveFunction) else code.attribute
        self.fingerprints[f"the code of the {key[-1]} `{name}`"] = code.fingerprint
        if files := code.code:
            earlier = self.files.get((key, reference), files)  # Other options may have named further files.
            self.files[key, reference] = earlier._replace(entries=earlier.entries | files.entries)
        return code

    def _table(self, location: str) -> TableRecipe:
        """Read the table of responses at `location`, and note its file and its fingerprint."""
        if location not in self._tables:
            path = self._folder / Path(location).expanduser()
            self._tables[location] = TableRecipe(path)
            content = path.read_bytes()
            fingerprint = fingerprint_of([content])
            self.fingerprints[f"the table {path.name}"] = fingerprint
            self.files[RESPONSE, location] = Code(fingerprint, path, {path.name: content})
        return self._tables[location]
