"""What every method provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, TypeVar

from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.estimate import Estimate
from offgrid_cli.methods.steps.counting import count_by_eigenvalues, why_eigenvalues_cannot_count
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.model.response.base import Structure
from offgrid_cli.model.spaces.space import SpaceKind

ANY_DIRECTION: tuple[SpaceKind, ...] = ("one angle", "two angles")
ANY_SPACE: tuple[SpaceKind, ...] = ("one angle", "two angles", "near field", "other")


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What a method can do and what it needs. It is refused, with the reason, wherever that does not fit.

    Examples
    --------
    >>> import offgrid_cli as og
    >>> og.Capabilities(spaces=("one angle", "two angles"), needs="plane wave").data
    'covariance'
    """

    spaces: tuple[SpaceKind, ...] = ("one angle",)
    """The kinds of location that it finds: "one angle", "two angles", "near field", or "other" for any further
    coordinates. Without "near field", it is given near-field data as if their sources were far away."""
    needs: Structure | None = None
    """The structure that it relies on: "plane wave", "lags" or "uniform line". None if `array.steering` is enough."""
    data: Literal["covariance", "phases", "snapshots"] = "covariance"
    """What it reads: the covariance alone, the phases of the snapshots, or the snapshots themselves."""
    may_use_snapshots: bool = False
    """Whether it does better with the snapshots of narrowband data, though it can do with the covariance."""
    fits_band: bool = False
    """Whether it takes all of `observation.bins` at once. If not, it runs on each frequency, and the answers vote."""
    wants_every_bin: bool = False
    """Whether it is to see the frequencies that hold only noise. They are left out otherwise."""
    records_trace: bool = False
    """Whether `estimate` takes `trace=True`, and then returns the history of its iterations."""
    can_skip_spectrum: bool = False
    """Whether `estimate` takes `spectrum=False`, and then saves the work of a spectrum that nobody wants."""
    finds_talkers: bool = False
    """Whether it has `find_talkers`, which takes a recording piece by piece, as `direct-path` has."""
    is_timed: bool = True
    """False if it only looks its answers up, so that its time means nothing."""


OptionsT = TypeVar("OptionsT", bound=Options)


class Method(ABC, Generic[OptionsT]):
    """An estimator of source locations. A subclass needs to define only `estimate`.

    Give the subclass to `estimate`, or as a method's `function` in a config. A package can also offer it by name,
    through an entry point in the group `offgrid.methods`.

    Attributes
    ----------
    title, summary, limits
        Its name in figures, and what `offgrid methods` says of it.
    options_type
        A subclass of `Options`, which declares its options. An instance has their values in `options`.
    capabilities
        What it can do and what it needs; see `Capabilities`.
    revision
        Raise it when the method's numbers change, so that `--resume` cannot mix old and new results.

    Examples
    --------
    >>> import numpy as np, offgrid_cli as og
    >>> class Beamformer(og.Method):
    ...     def estimate(self, observation):
    ...         A = observation.array.steering(observation.grid.angles)
    ...         power = np.sum(A.conj() * (observation.covariance @ A), axis=0).real
    ...         return og.Estimate(observation.grid.angles[[power.argmax()]], spectrum=power)
    >>> observation, _ = og.simulate({"array": {"M": 8}, "sources": {"doas": [20]}, "snr_db": 20})
    >>> og.estimate(observation, Beamformer).doas_deg
    array([20.])
    """

    title: ClassVar[str] = ""
    summary: ClassVar[str] = ""
    limits: ClassVar[str] = ""
    options_type: ClassVar[type[Options]] = Options
    capabilities: Capabilities = Capabilities()
    revision: ClassVar[int] = 1

    def __init__(self, options: OptionsT) -> None:
        self.options = options

    @abstractmethod
    def estimate(self, observation: Observation) -> Estimate:
        """Find the sources in an observation, and return their locations as an `Estimate`.

        The options that all methods share, such as `smooth`, have been applied to the observation already. Its data are
        not all zero.
        """

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the method does not apply to this setting, and what to do instead; or None if it applies.

        The setting gives the array, the grid, the frequencies and the numbers of sources and snapshots, as `estimate`
        would see them. The needs that `capabilities` declares have been checked already.
        """
        return None

    def count_sources(self, observation: Observation) -> int:
        """Estimate the number of sources from the eigenvalues, by the rule in the option `count`, such as "mdl"."""
        return count_by_eigenvalues(observation.bins, self.options.count, self.options.forward_backward)

    def why_cannot_count(self, setting: Setting) -> str | None:
        """Return why `count_sources` does not apply, and what to do instead; or None if it applies.

        The setting gives the array and the numbers of sources and snapshots.
        """
        return why_eigenvalues_cannot_count(self.options.count, setting, bool(self.options.coarray))

    # The rest only saves time or adds detail, and never changes an estimate. A plug-in is not asked for it.

    def reads_covariance(self, observation: Observation) -> bool:
        """Return whether `estimate` needs the covariance of such data. A large one is formed only if a method does."""
        return True

    def prefetch(self, trials: Mapping[int, Observation]) -> None:
        """Prepare for the observations that `estimate` will get next. By default, do nothing.

        `trials` maps each trial's number to its observation. The time taken here is not counted in the method's time.
        """

    def warm_up(self, observation: Observation) -> None:
        """Compile or build whatever `estimate` needs only for rare data. By default, do nothing.

        An ordinary call of `estimate` may miss such code, and a later trial would then be timed with the compilation.
        """

    def is_quick_uncompiled(self, setting: Setting, solves: int) -> bool:
        """Return whether `solves` estimates on data of this size take under a second as plain Python.

        If so, it is quicker not to load the compiled Numba kernels. The default answer is False.
        """
        return False

    def exact_version(self) -> "AnyMethod | None":
        """Return a method that solves the same optimisation problem exactly, to compare this method's answer with.

        Only a method that can stop short of the optimum has such a version. The default is None.
        """
        return None


AnyMethod = Method[Any]
