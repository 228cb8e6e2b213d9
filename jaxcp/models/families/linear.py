"""The classes whose effects and seasonal amplitudes are part of the state, and so may change."""

import dataclasses
import math
from typing import Literal, Self

import numpy as np
from jaxtyping import Float

from jaxcp.core.arrays import AnyArray, ArrayT, Field, Scalar
from jaxcp.core.checks import FINITE, NON_NEGATIVE, POSITIVE, SHARE, check_field, set_field
from jaxcp.core.pytree import held, hyperparameter, pytree, replace, static
from jaxcp.errors import InputError
from jaxcp.models.blocks.autoregression import Autoregression
from jaxcp.models.blocks.base import Block
from jaxcp.models.blocks.coefficients import Coefficients, check_columns
from jaxcp.models.blocks.cycle import Cycle
from jaxcp.models.blocks.season import Season
from jaxcp.models.families import defaults
from jaxcp.models.families.structural import Structural, check_noise, check_scale
from jaxcp.models.laws.discrete import BetaBinomial, Discrete, NegativeBinomialCounts
from jaxcp.models.laws.noise import NoisePrior
from jaxcp.models.laws.normal import Lognormal, Normal
from jaxcp.models.laws.outliers import Outliers
from jaxcp.models.records import Extras, Summary, Units

_HEAVY = replace(Outliers(heavy=True), persistence=None)


def _with_a_pattern(season: Season) -> Season:
    """A season's size drifts along its prior mean. Where that is 0, its first harmonic drifts."""
    if not season.wanders or season.reshapes:
        return season
    first = np.eye(1, 2 * season.harmonics, dtype=bool).reshape(-1, 2)
    is_blank = (season.amplitudes == 0).all(axis=(-2, -1), keepdims=True)
    return replace(season, amplitudes=season.amplitudes + (is_blank & first))


@pytree
class Linear(Structural):
    """See `PiecewiseRegression` for the fields."""

    _: dataclasses.KW_ONLY
    level: Float[Field, ""] = None
    effects: Float[Field, "covariates"] = ()
    effect_scale: Float[Field, ""] = 3.0
    centres: Float[Field, "covariates"] = None
    spreads: Float[Field, "covariates"] = None
    seasons: tuple[Season, ...] = held(default=())
    season_scale: Float[Field, ""] = 3.0
    outliers: Float[Field, ""] = hyperparameter("probability", width=1.0, default=0.0)
    drift: Float[Field, "drifting"] = hyperparameter("positive", default=None)
    autoregression: Autoregression | None = None
    cycle: Cycle | None = None
    transitions: Float[Field, "kinds kinds"] = hyperparameter("weights", width=1.0, default=None)

    def blocks(self) -> tuple[Block, ...]:
        return tuple(_with_a_pattern(own) if isinstance(own, Season) else own for own in super().blocks())

    def coefficients(self) -> Coefficients:
        # A curve that is a product of its parts has its trend with the covariates at their centres.
        baseline = (0 if self.law().has_link else -1) * self.centres / self.spreads
        return Coefficients(
            self.effects,
            self.effect_scale,
            self.centres,
            self.spreads,
            self.seasons,
            self.season_scale,
            baseline,
        )

    def _outliers(self) -> Outliers:
        return replace(_HEAVY, probability=self.outliers)

    def regression(self, x: Float[AnyArray, "n"], extras: Extras) -> float:
        """Nothing is known without the state. The covariates are only checked."""
        check_columns(self.effects.shape[-1], extras)
        return 0.0

    def in_units(self, units: Units) -> Self | None:
        if self.law().has_link and (units.y_origin, units.y_scale) != (0, 1):
            return None
        return replace(self._in_units(units), effects=self.effects * units.y_scale)

    # Learning

    def starts(self, summary: Summary) -> list[Self]:
        grid = defaults.with_each_hazard(self, summary)
        if self.drift is not None and (noise := self.autoregression) is not None:
            # Drift and correlated noise imitate each other, and learning seldom crosses between them.
            faint = replace(noise, share=noise.share / 10)
            grid += [replace(self, drift=factor * self.drift, autoregression=faint) for factor in (3, 10)]
        return grid

    def _check_fields(self) -> None:
        check_field(self, "effects", FINITE, ndim=1)
        check_field(self, "effect_scale", NON_NEGATIVE)
        check_field(self, "season_scale", NON_NEGATIVE)
        check_field(self, "outliers", SHARE)
        columns = len(self.effects)
        for field, default, allowed in (("centres", 0.0, FINITE), ("spreads", 1.0, POSITIVE)):
            if vars(self)[field] is None:
                set_field(self, field, np.full(columns, default))
            check_field(self, field, allowed, ndim=1)
            if len(vars(self)[field]) != columns:
                raise InputError(
                    f"{type(self).__name__}: {field} must hold {columns} numbers, as effects does"
                )


@pytree
class PiecewiseRegression(Linear):
    """A regression in which the level, the coefficients, the seasons and the noise may each change.

    Every scale and step is in noise standard deviations. Those of the coefficients are for each
    `spreads` of their covariates, and a coefficient's step turns the line about its covariate's `centres`.

    Attributes:
        scales: The prior standard deviation of the level; and of the slope and so on, if segments have those.
        lengths: The law of the number of points in a segment.
        kinds: The kinds of change. By default a `"jump"`, a `"kink"` if there is a slope, an `"effect"` that
            moves every coefficient, and a `"season"`, all equally likely. See `Kind` for others.
        level: The prior mean of the level, with the covariates at their `centres`. If it is not given
            it is 0, and `fit` centres it when it learns.
        effects: The prior mean of each covariate's coefficient in the first segment. Its length is the
            number of covariates. The posterior is `Fit.coefficients`.
        effect_scale: The prior standard deviation of each.
        centres: What each covariate is counted from; by default 0.
        spreads: And the unit that it is counted in; by default 1.
        seasons: Periodic patterns, in which nothing is learnt. Their amplitudes are the prior mean of those
            of the first segment. One with a `drift` and no amplitudes drifts in its first harmonic.
        season_scale: The prior standard deviation of each amplitude.
        outliers: The share of points that are outliers, of any size. They tell nothing of the curve.
        drift: As for `PiecewisePolynomial`.
        autoregression: As for `PiecewisePolynomial`.
        cycle: As for `PiecewisePolynomial`.
        transitions: As for `PiecewisePolynomial`.
        noise: The prior on the noise variance. It must be proper.
        noise_drift: As for `PiecewisePolynomial`.
        scale: `"linear"`, or `"log"` for lognormal values, whose changes, seasons and noise multiply. The
            other fields then describe log y, and results are in the units of y. It takes no error bars.

    Examples:
        Two covariates, of which only the first may change its effect:

        >>> import jaxcp
        >>> kinds = [jaxcp.Kind("jump"), jaxcp.Kind("effect", effect_step=2.0, covariates=[0])]
        >>> model = jaxcp.PiecewiseRegression((5.0,), jaxcp.Geometric(0.01), kinds, effects=(0.0, 0.0))
        >>> model.kinds[1].covariates
        (0,)
    """

    _: dataclasses.KW_ONLY
    noise: NoisePrior = NoisePrior(2.0, 2.0)
    noise_drift: Float[Field, ""] = hyperparameter("positive", width=1.5, default=None)
    scale: Literal["linear", "log"] = static(default="linear")

    def law_class(self) -> type[Normal]:
        return Lognormal if self.scale == "log" else Normal

    def law(self) -> Normal:
        return self.law_class()(
            noise=self.noise,
            noise_drift=self.noise_drift,
            outliers=self._outliers(),
            white=math.prod(1 - share for share in self.noise_shares()),
        )

    def in_units(self, units: Units) -> Self | None:
        model = super().in_units(units)
        return model and replace(model, noise=self.noise.in_units(units))

    def _check_fields(self) -> None:
        super()._check_fields()
        check_noise(self, self.noise, self.noise_drift)
        self.noise.require_proper("PiecewiseRegression")
        check_scale(self, self.scale)


class DiscreteLinear(Linear):
    """What counts and proportions share. They have no σ, so every scale is in units of the predictor."""

    dispersion: Field

    def law_class(self) -> type[Discrete]:
        raise NotImplementedError

    def law(self) -> Discrete:
        return self.law_class()(
            outliers=self._outliers(), dispersion=self.dispersion, latent_variance=sum(self.noise_shares())
        )

    def standard_error(self, exposure: ArrayT) -> ArrayT:
        """That with which one value at the model's `level` gives the predictor."""
        law = self.law()
        curve = law.inverse_link(self.level + 0 * exposure)
        return law.observation_sd(curve, {law.per: exposure}) / law.inverse_link_gradient(curve)

    def dispersion_for(self, variance: Scalar) -> Scalar:
        """The dispersion that adds about this variance to the predictor, as one value at `level` shows."""
        raise NotImplementedError

    def starts(self, summary: Summary) -> list[Self]:
        less_dispersed = (replace(self, dispersion=self.dispersion * share) for share in (0.1, 0.01))
        return [*super().starts(summary), *less_dispersed]


@pytree
class PiecewiseCounts(DiscreteLinear):
    """Negative binomial counts with mean rate × exposure. The exposure comes with the data, or is 1.

    The other fields are those of `PiecewiseRegression`, and describe the log of the rate. There is no σ, so
    the `share` of an `autoregression` or a `cycle` is its variance in the log of the rate.

    Attributes:
        dispersion: A count with mean μ has variance μ + dispersion × μ². At 0 it is Poisson.

    Examples:
        A rate near 20, which changes by about a half:

        >>> import jaxcp, math
        >>> kinds = [jaxcp.Kind("jump", step=0.5)]
        >>> model = jaxcp.PiecewiseCounts((1.0,), jaxcp.Geometric(0.01), kinds, level=math.log(20))
        >>> round(model.rate)
        20
    """

    dispersion: Float[Field, ""] = hyperparameter("positive", default=0.0, kw_only=True)

    @property
    def rate(self) -> float:
        """The prior median of the first rate."""
        return float(np.exp(self.level))

    def law_class(self) -> type[Discrete]:
        return NegativeBinomialCounts

    def dispersion_for(self, variance: Scalar) -> Scalar:
        return variance

    def _check_fields(self) -> None:
        super()._check_fields()
        check_field(self, "dispersion", NON_NEGATIVE)


@pytree
class PiecewiseProportions(DiscreteLinear):
    """Beta-binomial successes out of trials. The trials come with the data, or are 1 at each point.

    The other fields are those of `PiecewiseRegression`, and describe the log odds. There is no σ, so the
    `share` of an `autoregression` or a `cycle` is its variance in the log odds.

    Attributes:
        dispersion: The correlation between two trials of one point. At 0 the successes are binomial.

    Examples:
        >>> import jax, jaxcp, numpy as np
        >>> model = jaxcp.PiecewiseProportions((1.0,), jaxcp.Geometric(0.01), dispersion=0.05)
        >>> trials = {"trials": np.full(99, 50)}
        >>> data = jaxcp.simulate(jax.random.key(0), model, np.arange(99.0), extras=trials)
        >>> bool(data.y.max() <= 50)
        True
    """

    dispersion: Float[Field, ""] = hyperparameter("probability", default=0.0, kw_only=True)

    def law_class(self) -> type[Discrete]:
        return BetaBinomial

    def dispersion_for(self, variance: Scalar) -> Scalar:
        law = self.law()
        odds = variance * law.inverse_link_gradient(law.inverse_link(self.level))
        return odds / (1 + odds)

    def _check_fields(self) -> None:
        super()._check_fields()
        check_field(self, "dispersion", SHARE)
