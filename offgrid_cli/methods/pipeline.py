"""The steps around every method: choosing frequencies, preprocessing, counting, voting, and checking the answer."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice

from offgrid_cli.methods.base import AnyMethod
from offgrid_cli.methods.estimate import Estimate, with_consistent_status
from offgrid_cli.methods.requirements import (
    FOR_ANY_RESPONSE,
    FOR_ANY_SPACE,
    require_no_preprocessing,
    require_structure,
)
from offgrid_cli.methods.steps.far_field import (
    far_field_observation,
    far_field_setting,
    ignores_distances,
    without_distances,
)
from offgrid_cli.methods.steps.preprocessing import Preprocessing
from offgrid_cli.methods.wideband.bin_weights import informative_bins
from offgrid_cli.methods.wideband.choice import chosen_bins
from offgrid_cli.methods.wideband.voting import Voting
from offgrid_cli.model.observation import Observation, Setting

# A few iterations reach all the code that many would, including the first test of convergence, which is at the tenth.
WARM_UP_ITERATIONS = 12
TWO_ANGLE_METHODS = "sparse-ml, active-set, cvx, music, capon, bartlett, sbl or esprit"


class Pipeline:
    """A method with its common options applied. Call it with an observation to get an estimate."""

    def __init__(self, method: AnyMethod) -> None:
        self.method = method
        options = method.options
        self._preprocessing = Preprocessing(options.smooth, options.forward_backward, options.coarray)
        self._has_preprocessing = any(self._preprocessing)

    def __call__(self, observation: Observation, *, spectrum: bool = True, trace: bool = False) -> Estimate:
        """Run the method on an observation, with all the steps before and after it, and return the estimate.

        The steps are to choose and preprocess the frequency bins, to drop bins of pure noise, and to count the sources
        if that is asked for. On wideband data, a narrowband method runs on each bin, and the answers vote.

        `spectrum` and `trace` say whether the spectrum and the history of the iterations are wanted. Wideband data
        never give such a history.
        """
        if ignores_distances(self.method.capabilities, observation.grid):
            estimate = self(far_field_observation(observation), spectrum=spectrum, trace=trace)
            return without_distances(estimate, observation.grid, spectrum)
        method, capabilities = self.method, self.method.capabilities
        bins = self._prepared_bins(observation)
        if not bins:
            return Estimate.failure("the data are all zero")
        if observation.band and not capabilities.wants_every_bin:
            bins = informative_bins(bins)

        count = None
        if method.options.count != "known":
            count = method.count_sources(Observation.of_bins(bins))
            bins = [replace(bin_, num_sources=count) for bin_ in bins]

        wanted = {}
        if capabilities.can_skip_spectrum:
            wanted["spectrum"] = spectrum
        if capabilities.records_trace and not observation.band:
            wanted["trace"] = trace
        if count == 0:
            estimate = Estimate.failure(f"no source was counted (`count: {method.options.count}`)")
        elif observation.band and not capabilities.fits_band:
            estimate = Voting(method).estimate(Observation.of_bins(bins))
        else:
            estimate = method.estimate(Observation.of_bins(bins), **wanted)

        estimate = with_consistent_status(estimate)
        if count is not None:
            estimate.counted = count
        return estimate

    def prefetch(self, trials: Mapping[int, Observation]) -> None:
        """Do what is not to count in the method's time, for the observations that come next, by their trials' numbers.

        That is to form any large covariance that the method will read, and to let the method prepare.
        """
        method = self.method
        has_steps = self._has_preprocessing or method.options.count != "known"
        is_far_field = any(ignores_distances(method.capabilities, first.grid) for first in islice(trials.values(), 1))
        for observation in trials.values():
            if not observation.has_formed_covariance and (
                has_steps or is_far_field or method.reads_covariance(observation)
            ):
                observation.form_covariance()
        if is_far_field:
            trials = {number: far_field_observation(observation) for number, observation in trials.items()}
        method.prefetch(trials)

    def chosen_bins(self, observation: Observation) -> Sequence[Observation]:
        """Return the observation's frequency bins that the options `band` and `bins` choose; all if neither is set."""
        bins, options = observation.bins, self.method.options
        if not (options.band or options.bins):
            return bins
        return [bins[index] for index in chosen_bins([bin_.frequency for bin_ in bins], options.band, options.bins)]

    def _prepared_bins(self, observation: Observation) -> list[Observation]:
        """Return the chosen frequency bins after preprocessing, such as smoothing. Bins of all zeros are left out."""
        bins = []
        for bin_ in self.chosen_bins(observation):
            # The first entry is nearly always nonzero, and testing it is faster than testing the whole matrix.
            data = bin_.covariance if bin_.has_formed_covariance else bin_.snapshots
            if data is not None and (data.item(0) or data.any()):
                bins.append(self._preprocessing.apply(bin_) if self._has_preprocessing else bin_)
        return bins

    def why_unsupported(self, setting: Setting) -> str | None:
        """Return why the method with its options does not apply, and what to do instead; or None if it applies.

        The setting gives the array, the grid, the frequencies and the numbers of sources and snapshots. Choosing
        frequencies and preprocessing change the setting, so the later checks see it as the method would.
        """
        method, options, capabilities = self.method, self.method.options, self.method.capabilities
        if ignores_distances(capabilities, setting.grid):
            return self.why_unsupported(far_field_setting(setting))
        space = setting.array.space
        if space.kind not in capabilities.spaces:
            if space.kind == "two angles":
                is_plane_wave = "plane wave" in setting.array.steering_structure
                return "it finds one angle. " + (
                    f"For two, use {TWO_ANGLE_METHODS}." if is_plane_wave else FOR_ANY_RESPONSE
                )
            return f"it does not find sources {space.where}. {FOR_ANY_SPACE}"

        if options.band and None in setting.frequencies:
            return "`band` chooses among the frequencies of wideband data, and these have one. Leave it out."
        indices = chosen_bins(setting.frequencies, options.band, options.bins)
        if not indices:
            return (
                f"its `band` holds none of the frequencies, {setting.frequencies[0]:g} to "
                f"{setting.frequencies[-1]:g} Hz. Widen it, with the lower end first."
            )
        setting = setting._replace(frequencies=tuple(setting.frequencies[index] for index in indices))

        if reason := self._preprocessing.why_unsupported(setting):
            return reason
        setting = self._preprocessing.setting_after(setting)
        if capabilities.data != "covariance" and (reason := require_no_preprocessing(options)):
            return reason
        if options.count != "known" and (reason := method.why_cannot_count(setting)):
            return reason
        if capabilities.needs and (reason := require_structure(setting, capabilities.needs)):
            return reason
        return method.why_unsupported(setting)

    def warm_up(self, observation: Observation) -> None:
        """Run the method once and discard the answer, so that later calls are timed without compilation or set-up."""
        if ignores_distances(self.method.capabilities, observation.grid):
            observation = far_field_observation(observation)
        options = self.method.options
        if hasattr(options, "max_iter"):  # Keep this solve short, so that it does not hit a timeout.
            options = options.model_copy(update={"max_iter": min(WARM_UP_ITERATIONS, options.max_iter)})
        Pipeline(type(self.method)(options))(observation)
        self.method.warm_up(Observation.of_bins(self._prepared_bins(observation)))

    def exact_version(self) -> "Pipeline | None":
        """Return a pipeline whose method solves the same optimisation problem exactly, or None if there is none."""
        exact = self.method.exact_version()
        return None if exact is None else Pipeline(exact)
