"""Models that put blocks, laws and channels together, each with the extras that it reads."""

import numpy as np

import jaxcp
from jaxcp import Autoregression, Geometric, Kind, NoisePrior, Season

_RARE = Geometric(0.02)
_NOISE = NoisePrior(12.0, 12.0)
_JUMP = Kind("jump", step=0.8)
_SWINGS = {"autoregression": Autoregression(0.7, 0.03), "drift": [0.02]}
_WEEK = Season(7.0, 1, [[0.3, 0.1]])

_COUNTS = jaxcp.PiecewiseCounts((0.5,), _RARE, [_JUMP], level=3.0, dispersion=0.01, **_SWINGS)
_REGRESSION = jaxcp.PiecewiseRegression(
    (3.0,), _RARE, [Kind("jump", step=4.0), Kind("effect", effect_step=3.0)], effects=(1.0,), noise=_NOISE
)
_CONSTANT_EFFECT = jaxcp.PiecewisePolynomial(
    (3.0,), _RARE, [Kind("jump", step=4.0)], noise=_NOISE, effects=(2.0,)
)

#: Each model, and the names of its extras.
COMBINATIONS = {
    "correlated counts": (
        jaxcp.PiecewiseCounts(
            (0.5,),
            _RARE,
            [_JUMP, Kind("season", season_step=0.5)],
            level=3.0,
            seasons=_WEEK,
            season_scale=0.2,
            dispersion=0.01,
            outliers=0.01,
            **_SWINGS,
        ),
        ["exposure"],
    ),
    "correlated proportions": (
        jaxcp.PiecewiseProportions((0.5, 0.005), _RARE, [_JUMP, Kind("kink")], level=-1.0, **_SWINGS),
        ["trials"],
    ),
    "cycling counts": (
        jaxcp.PiecewiseCounts(
            (0.5,),
            _RARE,
            [_JUMP],
            level=3.0,
            seasons=Season(7.0, 1, [[0.3, 0.1]], drift=(0.02, 0.02), spread=0.05),
            season_scale=0.1,
            cycle=jaxcp.Cycle(20.0, share=0.02),
        ),
        [],
    ),
    "moving regression": (
        jaxcp.PiecewiseRegression(
            (3.0,),
            _RARE,
            [Kind("jump", step=5.0), Kind("effect", effect_step=3.0), Kind("season"), Kind("noise")],
            effects=(1.0,),
            seasons=_WEEK,
            outliers=0.01,
            drift=[0.1],
            autoregression=Autoregression(0.6, 0.6),
            noise=_NOISE,
            noise_drift=0.02,
        ),
        ["covariates"],
    ),
    "lognormal": (
        jaxcp.PiecewiseRegression(
            (3.0,),
            _RARE,
            [Kind("jump", step=4.0), Kind("noise")],
            level=5.0,
            seasons=_WEEK,
            autoregression=Autoregression(0.5, 0.5),
            noise=NoisePrior(12.0, 0.5),
            scale="log",
        ),
        [],
    ),
    "channels of counts": (jaxcp.Channels([_COUNTS] * 2, 0.7), ["exposure"]),
    "channels of regressions": (
        jaxcp.Channels([_REGRESSION] * 3, 0.7, loadings=[[0.7], [0.5]]),
        ["covariates"],
    ),
    "channels with constant effects": (jaxcp.Channels([_CONSTANT_EFFECT] * 2, 0.7), ["covariates"]),
}


def extras_for(name, n):
    model, names = COMBINATIONS[name]
    random = np.random.default_rng(0)
    shape = (n, model.channels) if isinstance(model, jaxcp.Channels) else n
    made = {
        "exposure": random.uniform(0.5, 2, shape),
        "trials": 1.0 * random.integers(50, 200, shape),
        "covariates": random.normal(size=(n, 1)),
    }
    return {name: made[name] for name in names}
