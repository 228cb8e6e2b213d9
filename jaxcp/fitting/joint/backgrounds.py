"""What each channel does between the changes. One that is more than steps in white noise is learnt alone."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxcp.backend.calls import Backend
from jaxcp.core.pytree import replace
from jaxcp.core.tuned import HOPELESS, LEAST_STEP, MANY_CHANGES, MANY_GENTLE, SUSPICIOUS, VISIBLE
from jaxcp.fitting import seasons
from jaxcp.fitting.candidates import Tried, alive, enter
from jaxcp.fitting.comparing import compare
from jaxcp.fitting.joint import preliminary
from jaxcp.fitting.joint.problem import JointProblem
from jaxcp.fitting.problem import NO_CHANGE_NAME, Problem, each
from jaxcp.models.blocks.autoregression import Autoregression
from jaxcp.models.blocks.season import ChannelSeasons, Seasons
from jaxcp.models.laws.outliers import Outliers
from jaxcp.models.points import deseasonalised, host_points
from jaxcp.models.presets import variants
from jaxcp.models.presets.base import Preset
from jaxcp.models.presets.polynomial import AUTO, CORRELATED, VARIANCE, WANDER
from jaxcp.models.presets.variants import Polynomial


class Alone(NamedTuple):
    """What one channel shows by itself.

    Attributes:
        model: Its best, if it was learnt.
        score: That of its candidate.
        lead: By how many nats that is ahead of level segments.
        log_prior: BIC's penalty on its drift and its correlation.
        fails_white_noise_test: Whether it seemed to be more than steps in white noise.
        moves: Whether it is that, or has a plain step.
        outliers: A first estimate of them.
    """

    seasons: Seasons
    fails_white_noise_test: bool
    moves: bool
    outliers: Outliers
    model: Polynomial | None = None
    score: float = -np.inf
    lead: float = 0.0
    log_prior: float = 0.0

    @property
    def wanders(self) -> bool:
        return self.model is not None and self.model.drift is not None


class Survey(NamedTuple):
    """What is known of some channels before they are fitted together.

    Attributes:
        leftover: What shared steps leave in those that do not wander; None if all do.
    """

    channels: list[Alone]
    seasons: ChannelSeasons
    factors: preliminary.Factors
    leftover: preliminary.Leftover | None

    @property
    def surely_slopes(self) -> bool:
        return any(own.lead > HOPELESS for own in self.channels)

    @property
    def wanders(self) -> bool:
        return any(own.wanders for own in self.channels)

    @property
    def may_slope(self) -> bool:
        return self.wanders or (
            self.leftover is not None and self.leftover.fails_white_noise_test(SUSPICIOUS)
        )

    @property
    def log_prior(self) -> float:
        """What a joint model owes if it takes up the backgrounds of those that wander."""
        return sum(own.log_prior for own in self.channels if own.wanders)


def survey(backend: Backend, problems: Sequence[JointProblem], preset: Preset) -> dict[JointProblem, Survey]:
    """Look at the channels of each series, for the preset that the user named."""
    found = {channel: own for problem in problems for channel, own in _screened(problem, preset).items()}
    # Of many level channels, one will seem to wander by chance. So that has prior odds of 1 to their number.
    doubts = {channel: np.log(len(problem.channels)) for problem in problems for channel in problem.channels}
    not_white = {
        channel: own
        for channel, own in found.items()
        if channel.options.learn and (own.fails_white_noise_test or own.seasons or preset is WANDER)
    }
    found |= _learnt(backend, not_white, preset, doubts)
    # A season that was searched for must beat the same channel without it.
    searched = {
        channel: own._replace(seasons=Seasons())
        for channel, own in not_white.items()
        if own.seasons and channel.options.periods is None
    }
    for channel, plain in _learnt(backend, searched, preset, doubts).items():
        found[channel] = max(found[channel], plain, key=lambda own: own.score)

    seen = {}
    for problem in problems:
        problem.take_errors()
        if problem.error is None:
            channels = [found[channel] for channel in problem.channels]
            patterns = ChannelSeasons(own.seasons for own in channels)
            y = preliminary.without_wild_values(
                deseasonalised(patterns, problem.x, _without_effects(problem), {})
            )
            factors = preliminary.common_factors(y)
            calm = np.array([not own.wanders for own in channels])
            left = _leftover(problem.x, y, factors, calm)
            if left is not None and calm.all() and factors.loadings.size:
                # Beside the common noise, a channel's own may have longer tails than their sum shows.
                laws = preliminary.outlier_laws(list(left.residuals.T))
                channels = [own._replace(outliers=law) for own, law in zip(channels, laws, strict=True)]
            seen[problem] = Survey(channels, patterns, factors, left)
    return seen


def _without_effects(problem: JointProblem) -> preliminary.Table:
    """The values less a first estimate of what any covariates add to each channel."""
    if not problem.series.covariates:
        return problem.y
    model = problem.channels[0].outline(VARIANCE).model
    points = (host_points(own.x, own.y, own.extras) for own in problem.channels)
    return np.column_stack([variants.without_effects(model, own) for own in points])


def _screened(problem: JointProblem, preset: Preset) -> dict[Problem, Alone]:
    """A faint step passes for a slope, so a channel with no plain one is tried with the shared steps too."""
    y = preliminary.without_wild_values(_without_effects(problem))
    y = y / preliminary.noise_sds(y)
    shared = preliminary.leftover(problem.x, y).steps
    options = problem.options
    has_seasons = options.periods or (preset is AUTO and options.learn)

    columns = dict(zip(problem.channels, y.T[..., None], strict=True))
    leftovers = {channel: preliminary.leftover(problem.x, column) for channel, column in columns.items()}
    laws = preliminary.outlier_laws([left.residuals[:, 0] for left in leftovers.values()])

    def screened(channel: Problem, law: Outliers) -> Alone:
        left = leftovers[channel]
        fails_white_noise_test = left.fails_white_noise_test(VISIBLE)
        if fails_white_noise_test and not left.steps and 0 < len(shared) <= MANY_CHANGES:
            fails_white_noise_test = preliminary.leftover(
                problem.x, columns[channel], shared
            ).fails_white_noise_test(SUSPICIOUS)
        patterns = seasons.estimated(channel, channel.outline(VARIANCE).model) if has_seasons else Seasons()
        return Alone(patterns, fails_white_noise_test, fails_white_noise_test or bool(left.steps), law)

    return each(screened, dict(zip(problem.channels, laws, strict=True)))


def _learnt(
    backend: Backend, channels: Mapping[Problem, Alone], preset: Preset, doubts: Mapping[Problem, float]
) -> dict[Problem, Alone]:
    tried = {channel: Tried(own.seasons) for channel, own in channels.items()}
    if preset is not WANDER:
        enter(backend, VARIANCE, tried)
    if preset in (AUTO, WANDER):
        enter(backend, WANDER, tried)
    compare(backend, alive(tried))
    found = {}
    for channel, candidates in alive(tried).items():
        candidates.pop(NO_CHANGE_NAME, None)
        best = candidates.best
        # Alone, a kink or two can hardly be told from drift. Left as changes, the others can bear on them.
        if (still := candidates.get(CORRELATED.name)) and still.score > best.score - HOPELESS:
            is_gentle = channel.n / variants.segment_length(still.model) <= MANY_GENTLE + 1
            best = still if is_gentle and best.preset is WANDER else best
        if best.score < candidates.score(VARIANCE) + doubts[channel]:
            best = candidates[VARIANCE.name]
        found[channel] = channels[channel]._replace(
            model=best.model,
            score=best.score,
            lead=best.score - candidates.score(VARIANCE),
            log_prior=-0.5 * _background_parameters(best.model) * np.log(channel.n),
        )
    return found


def _background_parameters(model: Polynomial) -> int:
    return sum(map(np.count_nonzero, jax.tree.leaves((model.drift, model.autoregression))))


def _leftover(
    x: Float[np.ndarray, "n"], y: preliminary.Table, factors: preliminary.Factors, calm: np.ndarray
) -> preliminary.Leftover | None:
    if not calm.any():
        return None
    y = y / factors.sds
    if calm.all() and factors.loadings.size:
        # A gap is bridged only to mix the channels, and stays a gap.
        known = ~np.isnan(y)
        bridged = [np.interp(x, x[own], column[own]) for column, own in zip(y.T, known.T, strict=True)]
        y = np.where(known, np.column_stack(bridged) @ factors.whitening, np.nan)
    return preliminary.leftover(x, y[:, calm])


def rows(
    problem: JointProblem, survey: Survey, scaled: Sequence[Polynomial], preset: Preset, wanders: bool
) -> list[Polynomial]:
    """Each channel's model, in the structure of one that has been `scaled` to it.

    Unless the joint model `wanders`, drift and correlation that a channel showed alone are left out. They may
    be its way of following a change that only all the channels make plain.
    """
    noise = Autoregression(0.0, 0.0)
    if preset is AUTO and survey.leftover is not None and survey.leftover.correlation_score > SUSPICIOUS:
        # Too little to show in any one channel, but enough to pass for faint changes in them all.
        share = Autoregression().share
        noise = Autoregression(min(survey.leftover.correlation / share, share), share)
    # A channel that is level alone has at most a faint slope: together they rise by a few least steps.
    faint = VISIBLE * LEAST_STEP / len(scaled) ** 0.5 / (np.ptp(problem.x) or 1.0)

    def row(alone: Alone, model: Polynomial) -> Polynomial:
        if alone.model is not None and alone.model.terms == model.terms and (wanders or not alone.wanders):
            return alone.model
        if alone.model is not None:
            model = replace(model, outliers=alone.model.outliers, noise_drift=alone.model.noise_drift)
        else:
            model = replace(variants.with_steady_noise(model), outliers=alone.outliers)
        if model.drift is None or preset is WANDER:
            return model
        model = replace(variants.without_drift(model), autoregression=noise)
        return model if alone.moves else replace(model, scales=np.minimum(model.scales, [np.inf, faint]))

    return list(map(row, survey.channels, scaled))
