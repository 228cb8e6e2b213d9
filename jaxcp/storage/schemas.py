"""What a file of the current version holds: each record's name, and the type of each field.

This is the format, and the classes only have to keep up with it. To add, drop or change a field,
add a step to `migrations.py`. A new record needs none.
"""

from typing import NamedTuple

from jaxcp.data.axis import Axis
from jaxcp.data.series import Series
from jaxcp.models.blocks.autoregression import Autoregression
from jaxcp.models.blocks.cycle import Cycle
from jaxcp.models.blocks.season import Season
from jaxcp.models.channels.family import Channels
from jaxcp.models.families.linear import PiecewiseCounts, PiecewiseProportions, PiecewiseRegression
from jaxcp.models.families.polynomial import PiecewisePolynomial
from jaxcp.models.families.rate import PiecewiseRate
from jaxcp.models.families.structural import Structural
from jaxcp.models.kinds import Kind
from jaxcp.models.laws.noise import NoisePrior
from jaxcp.models.laws.outliers import Outliers
from jaxcp.models.laws.resolution import Resolution
from jaxcp.models.lengths import Constrained, Geometric, NegativeBinomial, PerUnit, Tabulated
from jaxcp.posterior.diagnostics import Diagnostics
from jaxcp.posterior.draws import NoisePath, Posterior, Source, Wander
from jaxcp.posterior.offset_draws import OffsetDraws
from jaxcp.posterior.wander import Recipe
from jaxcp.storage.field_types import (
    FLAG,
    INTEGER,
    INTEGERS,
    MODEL,
    NUMBER,
    NUMBERS,
    TEXT,
    FieldType,
    floats,
    instance,
    mapping,
    optional,
    sequence,
)
from jaxcp.storage.saved import Bookmark, Bookmarked, SavedChannel, SavedFit, SavedJointFit, SavedStream


class Schema(NamedTuple):
    """The fields of one record, and the class that holds it in memory."""

    cls: type
    fields: dict[str, FieldType]


def _schema(cls: type, /, **fields: FieldType) -> Schema:
    return Schema(cls, fields)


_STRUCTURAL = {
    "scales": NUMBERS,
    "lengths": MODEL,
    "kinds": sequence(instance(Kind)),
    "level": NUMBERS,
    "transitions": optional(NUMBERS),
    "drift": optional(NUMBERS),
    "autoregression": optional(instance(Autoregression)),
    "cycle": optional(instance(Cycle)),
    "seasons": sequence(instance(Season)),
}
_NORMAL = {"noise": instance(NoisePrior), "noise_drift": optional(NUMBERS)}
_LINEAR = _STRUCTURAL | dict.fromkeys(
    ("effects", "effect_scale", "centres", "spreads", "season_scale", "outliers"), NUMBERS
)

SCHEMAS = {
    # Models
    "PiecewisePolynomial": _schema(
        PiecewisePolynomial,
        **_STRUCTURAL,
        **_NORMAL,
        outliers=optional(instance(Outliers)),
        effects=optional(NUMBERS),
        resolution=optional(instance(Resolution)),
        scale=TEXT,
    ),
    "PiecewiseRegression": _schema(PiecewiseRegression, **_LINEAR, **_NORMAL, scale=TEXT),
    "PiecewiseCounts": _schema(PiecewiseCounts, **_LINEAR, dispersion=NUMBERS),
    "PiecewiseProportions": _schema(PiecewiseProportions, **_LINEAR, dispersion=NUMBERS),
    "Channels": _schema(
        Channels,
        models=instance(Structural),
        participation=NUMBERS,
        loadings=optional(NUMBERS),
        step_factors=NUMBERS,
        names=sequence(TEXT),
        lengths=MODEL,
        kinds=sequence(instance(Kind)),
        seasons=sequence(sequence(instance(Season))),
    ),
    "PiecewiseRate": _schema(
        PiecewiseRate,
        rate=NUMBERS,
        lengths=MODEL,
        kinds=sequence(instance(Kind)),
        shape=NUMBERS,
        stiffness=NUMBERS,
    ),
    "Kind": _schema(
        Kind,
        name=TEXT,
        probability=NUMBERS,
        carries=INTEGER,
        scales=optional(NUMBERS),
        fresh_noise=FLAG,
        pace=optional(NUMBERS),
        step=optional(NUMBERS),
        mean_step=optional(NUMBERS),
        effect_step=optional(NUMBERS),
        covariates=optional(sequence(INTEGER)),
        season_step=optional(NUMBERS),
        relative=FLAG,
        closing=optional(NUMBERS),
    ),
    "NoisePrior": _schema(NoisePrior, nu=NUMBERS, gamma=NUMBERS, growth=optional(NUMBERS)),
    "Autoregression": _schema(Autoregression, correlation=NUMBERS, share=NUMBERS),
    "Outliers": _schema(Outliers, probability=NUMBERS, scale=NUMBERS, persistence=NUMBERS, heavy=FLAG),
    "Resolution": _schema(Resolution, step=NUMBERS, repeat_sd=NUMBERS),
    "Season": _schema(
        Season,
        period=NUMBERS,
        harmonics=INTEGER,
        amplitudes=NUMBERS,
        origin=NUMBERS,
        drift=optional(NUMBERS),
        spread=NUMBERS,
    ),
    "Cycle": _schema(Cycle, period=NUMBERS, coherence=NUMBERS, share=NUMBERS),
    # Length laws
    "Geometric": _schema(Geometric, p=NUMBERS),
    "NegativeBinomial": _schema(NegativeBinomial, p=NUMBERS, shape=INTEGER),
    "Tabulated": _schema(Tabulated, probabilities=NUMBERS),
    "PerUnit": _schema(PerUnit, rate=NUMBERS),
    "Constrained": _schema(
        Constrained,
        law=MODEL,
        min_length=NUMBERS,
        required=NUMBERS,
        forbidden=NUMBERS,
        refractory=optional(NUMBERS),
    ),
    # Data. A series is also the state of a `jaxcp stream` that is still warming up.
    "Axis": _schema(Axis, kind=TEXT, zone=optional(TEXT), origin=optional(INTEGER)),
    "Series": _schema(
        Series,
        x=floats(1),
        y=floats(1),
        extras=mapping(NUMBERS),
        axis=instance(Axis),
        name=optional(TEXT),
        x_name=optional(TEXT),
        covariate_names=sequence(TEXT),
    ),
    # Fits
    "Fit": _schema(
        SavedFit,
        series=instance(Series),
        posterior=instance(Posterior),
        model=MODEL,
        log_evidence=NUMBER,
        diagnostics=instance(Diagnostics),
        outliers=optional(floats(1)),
        seed=INTEGER,
        literal=FLAG,
        log_bayes_factor=optional(NUMBER),
    ),
    "JointFit": _schema(
        SavedJointFit,
        channels=sequence(instance(SavedChannel)),
        name=optional(TEXT),
        posterior=instance(Posterior),
        model=instance(Channels),
        log_evidence=NUMBER,
        diagnostics=instance(Diagnostics),
        seed=INTEGER,
        literal=FLAG,
        log_bayes_factor=optional(NUMBER),
    ),
    "Channel": _schema(
        SavedChannel, series=instance(Series), posterior=instance(Posterior), outliers=optional(floats(1))
    ),
    "Posterior": _schema(
        Posterior,
        x=floats(1),
        offsets=INTEGERS,
        starts=INTEGERS,
        kinds=INTEGERS,
        coefficients=floats(2),
        noise_sd=floats(1),
        names=sequence(TEXT),
        orders=sequence(INTEGER),
        sources=sequence(instance(Source)),
        paths=optional(floats(3)),
        effects=optional(floats(2)),
        offset_draws=optional(instance(OffsetDraws)),
    ),
    "OffsetDraws": _schema(
        OffsetDraws, model=MODEL, fields=sequence(TEXT), deviations=floats(2), x=floats(1), absorbed=floats(3)
    ),
    "Source": _schema(
        Source,
        model=MODEL,
        first_kind=INTEGER,
        hidden=floats(2),
        wander=optional(instance(Wander)),
        noise=optional(instance(NoisePath)),
    ),
    "NoisePath": _schema(NoisePath, mean=floats(1), at_ends=floats(1)),
    "Wander": _schema(
        Wander,
        recipe=instance(Recipe),
        units=sequence(NUMBER),
        mean=floats(2),
        before_starts=floats(2),
        last=floats(2),
        hidden_mean=optional(floats(2)),
    ),
    "Recipe": _schema(
        Recipe,
        model=MODEL,
        x=floats(1),
        y=floats(1),
        extras=mapping(NUMBERS),
        noise_sd=floats(1),
        key=INTEGERS,
        anchors=sequence(floats(1)),
        effects=sequence(floats(1)),
    ),
    "Diagnostics": _schema(
        Diagnostics,
        converged=FLAG,
        ess=NUMBER,
        evidence_sd=NUMBER,
        reweighted=FLAG,
        changes=NUMBER,
        particles=INTEGER,
        trace=floats(1),
        gave_way=INTEGER,
        candidates=mapping(NUMBER),
        misfit=sequence(TEXT),
        device=TEXT,
        kernel=TEXT,
        lost_precision=FLAG,
        dropped=mapping(TEXT),
    ),
    # Streams
    "Stream": _schema(
        SavedStream,
        model=MODEL,
        particles=INTEGER,
        seed=INTEGER,
        dtype=TEXT,
        threshold=NUMBER,
        window=INTEGER,
        axis=instance(Axis),
        count=INTEGER,
        steps=INTEGER,
        first=NUMBER,
        last=NUMBER,
        log_evidence=NUMBER,
        reading=sequence(NUMBER),
        last_value=NUMBERS,
        last_tick=optional(INTEGER),
        centre=optional(NUMBERS),
        first_unannounced=INTEGER,
        log_weights=floats(1),
        starts=INTEGERS,
        kinds=INTEGERS,
        belief=sequence(NUMBERS),
    ),
    "Bookmark": _schema(
        Bookmark,
        rows=INTEGER,
        refused=INTEGER,
        units=sequence(TEXT),
        first=floats(2),
        last=floats(2),
        landmarks=INTEGERS,
        spacing=INTEGER,
        is_cut=FLAG,
    ),
    "Bookmarked": _schema(
        Bookmarked,
        content=FieldType("a Stream or a Series", lambda value: isinstance(value, SavedStream | Series)),
        bookmark=instance(Bookmark),
    ),
}
