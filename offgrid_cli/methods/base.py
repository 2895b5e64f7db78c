"""What every method is, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, PositiveInt, TypeAdapter, ValidationError

from offgrid_cli.limits import too_large
from offgrid_cli.methods.steps import preprocessing
from offgrid_cli.methods.steps.counting import STFT_LEAKAGE, count_sources, counting_obstacle
from offgrid_cli.methods.wideband.choice import chosen_bins
from offgrid_cli.methods.wideband.evidence import with_a_say
from offgrid_cli.methods.wideband.voting import vote
from offgrid_cli.model.lags import count_lags
from offgrid_cli.model.observation import Observation, Setting
from offgrid_cli.options import OptionSet, option
from offgrid_cli.types import UNCONVERGED, Real, Status

WARM_UP_STEPS = 12


class TracePoint(NamedTuple):
    iteration: int
    objective: float
    dual: float
    doas_deg: Real


@dataclass(slots=True)
class Estimate:
    """A method's answer, in the data's own units. Only the angles are required."""

    doas_deg: Real
    """Ascending. There may be fewer than asked for, and there are none after a failure."""
    powers: Real | None = None
    noise_power: float | None = None
    spectrum: Real | None = None
    """One value for each grid point."""
    status: Status = Status.OK
    iterations: int | None = None
    objective: float | None = None
    gap: float | None = None
    """The relative duality gap: the objective is within this fraction of the optimum."""
    message: str = ""
    trace: Sequence[TracePoint] = ()
    counted: int | None = None
    """The number of sources, where the method had to estimate it."""
    elevations_deg: Real | None = None
    """With two angles, one for each of the azimuths in `doas_deg`."""

    @classmethod
    def at(cls, directions: Real, **fields: Any) -> "Estimate":
        """From angles, or from rows of azimuth and elevation."""
        if directions.ndim == 1:
            return cls(directions, **fields)
        return cls(directions[:, 0], elevations_deg=directions[:, 1], **fields)

    @property
    def directions(self) -> Real:
        return self.doas_deg if self.elevations_deg is None else np.column_stack([self.doas_deg, self.elevations_deg])

    @classmethod
    def failure(cls, message: str, status: Status = Status.FAILED) -> "Estimate":
        return cls(np.empty(0), status=status, message=message)


def _sub_array(value: Any) -> Any:
    """Checked by hand: a union's faults would be reported against the wrong alternative."""
    if value is None:
        return None
    is_pair = isinstance(value, list | tuple) and len(value) == 2
    try:
        sides = [TypeAdapter(PositiveInt).validate_python(side) for side in (value if is_pair else [value])]
    except ValidationError:
        sides = [0]
    if max(sides) < 2:
        raise ValueError("give a whole number of at least 2, or on a rectangle two sides, as in [3, 4]")
    return sides if is_pair else sides[0]


def _coarray(value: Any) -> Any:
    try:
        return "direct" if str(value).strip().lower() == "direct" else TypeAdapter(bool).validate_python(value)
    except ValidationError:
        raise ValueError("give true, false or direct") from None


Coarray = Annotated[bool | Literal["direct"], BeforeValidator(_coarray)]
COARRAY_HELP = "Work on the uniform line that a sparse array's lags fill: smoothed, or with `direct` as they stand."


class Options(OptionSet):
    """The options of every built-in method."""

    count: Literal["known", "aic", "mdl", "sorte", "auto"] = option(
        "known", "Be told K, or count it by this rule; auto is the method's likelihood, or else MDL or SORTE."
    )
    smooth: Annotated[Any, AfterValidator(_sub_array)] = option(
        None, "Spatial smoothing: average over sub-arrays of this many sensors; on a rectangle, a side or two sides."
    )
    forward_backward: bool = option(False, "Average the covariance with its reversed conjugate.")
    coarray: Coarray = option(False, COARRAY_HELP)
    band: tuple[float, float] | None = option(None, "Use only these frequencies of a band, in Hz, ends included.")
    bins: int | None = option(None, "Use at most this many of them, evenly spread.", ge=1)


OptionsT = TypeVar("OptionsT", bound=Options)


class Method(ABC, Generic[OptionsT]):
    """An estimator with its options set. Call it with an observation."""

    title: ClassVar[str]
    summary: ClassVar[str]
    limits: ClassVar[str] = ""
    options_type: ClassVar[type[Options]] = Options
    revision: ClassVar[int] = 1
    """Goes up when a release changes the method's numbers, so that `--resume` cannot mix the two."""

    heeds_evidence: bool = True
    """Whether bins of noise must be kept from it. A likelihood weighs them itself."""
    is_timed: bool = True
    wants_spectrum: bool = True
    """A caller that would drop the spectrum says so here."""
    serves_two_angles: ClassVar[bool] = False
    reads_phases: ClassVar[bool] = False
    """Whether it needs each snapshot's phases, which the covariance does not hold."""

    def __init__(self, options: OptionsT) -> None:
        self.options = options

    @abstractmethod
    def estimate(self, observation: Observation) -> Estimate:
        """The method itself, on a prepared observation that is not all zero."""

    def estimate_with_trace(self, observation: Observation) -> Estimate:
        return self.estimate(observation)

    def estimate_wideband(self, bins: Sequence[Observation]) -> Estimate:
        """Unless a method can fit all frequencies at once, it runs on each and the answers vote."""
        estimates = [self.estimate(one) for one in bins]
        directions, density = vote([estimate.directions for estimate in estimates], bins)
        unconverged = [one.status for one in estimates if one.status in UNCONVERGED]
        message = f"{len(unconverged)} of {len(bins)} frequencies did not converge" if unconverged else ""
        status = unconverged[0] if unconverged else Status.OK
        return Estimate.at(directions, spectrum=density, status=status, message=message)

    def own_obstacle(self, setting: Setting) -> str | None:
        """Why the method cannot serve this prepared setting, and the mend; None if it can."""
        return None

    def count_obstacle(self, setting: Setting) -> str | None:
        return counting_obstacle(self.options.count, setting, bool(self.options.coarray))

    def memory(self, setting: Setting, bins: int) -> float:
        """Bytes that it needs beyond the steering vectors of one frequency, which every method may have."""
        return 0.0

    def is_brief(self, setting: Setting, bins: int) -> bool:
        """Whether the solves of this many frequencies take under a second or so with the kernels not compiled."""
        return False

    def exactly(self) -> "AnyMethod | None":
        """The same estimator with its problem solved exactly, if this one can stop short of that."""
        return None

    def obstacle(self, setting: Setting) -> str | None:
        """Why this method, with these options, cannot serve the setting, and the mend; None if it can."""
        options = self.options
        if setting.array.space.axes > 1 and not self.serves_two_angles:
            return "it finds one angle. For two, use sparse-ml, active-set, cvx, music, capon, bartlett, sbl or esprit."
        if options.band and None in setting.frequencies:
            return "`band` chooses among the frequencies of wideband data, and these have one. Leave it out."
        if not (places := chosen_bins(setting.frequencies, options.band, options.bins)):
            return (
                f"its `band` holds none of the frequencies, {setting.frequencies[0]:g} to "
                f"{setting.frequencies[-1]:g} Hz. Widen it, with the lower end first."
            )
        setting, bins = setting._replace(frequencies=tuple(setting.frequencies[n] for n in places)), len(places)
        steps = (options.smooth, options.forward_backward, options.coarray)
        if reason := preprocessing.obstacle(setting, *steps):
            return reason
        prepared = preprocessing.prepared_setting(setting, *steps)
        if options.count != "known" and (reason := self.count_obstacle(prepared)):
            return reason
        return self.own_obstacle(prepared) or too_large(
            f"its dictionary of {prepared.array.size} sensors" + f" at {bins} frequencies" * (bins > 1),
            self.memory(prepared, bins),
            "grid points or frequencies" if bins > 1 else "grid points or sensors",
        )

    def __call__(self, observation: Observation, trace: bool = False) -> Estimate:
        bins = [
            self._prepare(one) for one in self.own_bins(observation) if one.covariance[0, 0] or one.covariance.any()
        ]
        if not bins:
            return Estimate.failure("the data are all zero")
        if observation.band and self.heeds_evidence:
            bins = with_a_say(bins)
        count = None if self.options.count == "known" else self._count(bins)
        bins = bins if count is None else [replace(one, num_sources=count) for one in bins]
        if count == 0:
            estimate = Estimate.failure(f"no source was counted (`count: {self.options.count}`)")
        elif observation.band:
            estimate = _consistent(self.estimate_wideband(bins))
        else:
            estimate = _consistent((self.estimate_with_trace if trace else self.estimate)(bins[0]))
        if count is not None:
            estimate.counted = count
        return estimate

    def expect(self, trials: Mapping[int, Observation]) -> None:
        """Told, outside the timer, which trials come next."""

    def own_bins(self, observation: Observation) -> Sequence[Observation]:
        bins, band, most = observation.bins, self.options.band, self.options.bins
        return [bins[n] for n in chosen_bins([one.frequency for one in bins], band, most)] if band or most else bins

    def warm_up(self, observation: Observation) -> None:
        """Compile and build all that later calls on such data will need, so that they can be timed.

        A few iterations reach all the code that many would, and cannot outlast a timeout.
        """
        brief = {"max_iter": min(WARM_UP_STEPS, limit)} if (limit := getattr(self.options, "max_iter", 0)) else {}
        type(self)(self.options.model_copy(update=brief))(observation)

    def _prepare(self, observation: Observation) -> Observation:
        options = self.options
        return preprocessing.prepare(observation, options.smooth, options.forward_backward, options.coarray)

    def _count(self, bins: Sequence[Observation]) -> int:
        options, leakage = self.options, STFT_LEAKAGE * (len(bins) > 1)
        counts = sorted(count_sources(options.count, one, options.forward_backward, leakage) for one in bins)
        return counts[len(counts) // 2]


def _consistent(estimate: Estimate) -> Estimate:
    """Make angles and status agree, so that a failure cannot pass for an answer."""
    if estimate.status in (Status.FAILED, Status.INFEASIBLE):
        estimate.doas_deg, estimate.elevations_deg, estimate.powers = np.empty(0), None, None
        estimate.message = estimate.message or "the iterations broke down"
    elif not len(estimate.doas_deg):
        estimate.status, estimate.message = Status.FAILED, estimate.message or "found no source"
    elif not sum(map(abs, estimate.directions.ravel().tolist())) < 1e100:
        return Estimate.failure("returned NaN or infinite angles")
    return estimate


AnyMethod = Method[Any]


def fewer_sources_than_sensors(setting: Setting) -> str | None:
    if setting.num_sources < setting.array.size:
        return None
    return (
        f"it needs fewer sources than sensors, and has {setting.num_sources} sources on {setting.array.size}. "
        "Use more sensors, or on a sparse array `coarray: true` or `sparse-ml`."
    )


def uniform_line(setting: Setting) -> str | None:
    if setting.array.spacing is not None:
        return None
    return "it needs a uniform line. Use `music`, or on a sparse array add `coarray: true`."


def several_frequencies(setting: Setting) -> str | None:
    if len(setting.frequencies) > 1:
        return None
    return "it needs several frequencies. Add `wideband`, or for a recording a band; or use `music`."


def unprepared(options: Options) -> str | None:
    if options.smooth or options.forward_backward or options.coarray:
        return "it works on the snapshots themselves. Leave `smooth`, `forward_backward` and `coarray` out."
    return None


def within_coarray(setting: Setting) -> str | None:
    """A covariance holds one complex number a lag, and a source takes a power and its angles."""
    if setting.num_sources < setting.array.size:
        return None
    most = 2 * count_lags(setting.array) // (1 + setting.array.space.axes)
    if setting.num_sources <= most:
        return None
    return (
        f"this array's covariance identifies at most {most} sources, not {setting.num_sources}. "
        "Use more sensors, or a nested or co-prime array."
    )


def iteration_status(change: float, tol: float) -> Status:
    """How a loop ended that stops when `change` falls below `tol`."""
    if np.isnan(change):
        return Status.FAILED
    return Status.CONVERGED if change < tol else Status.ITERATION_LIMIT
