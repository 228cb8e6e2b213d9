"""Steps from each version of the format to the next.

A step works on records and imports no class, so it goes on working however the classes change.
Once a version is released, the step that leads to it is never edited.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxcp.storage.archive import Node, Record

#: A record's fields. They have not yet met a schema, and a step that trips on them reports damage.
Fields = dict[str, Any]

#: What becomes of each record that changes. The records inside it have already been migrated.
Step = Mapping[str, Callable[[Fields], Record]]


def _polynomial_from_1(fields: Fields) -> Record:
    del fields["anchored"]  # It is state of the smoother, and was always saved as false.
    return Record("PiecewisePolynomial", fields)


def _diagnostics_from_1(fields: Fields) -> Record:
    return Record("Diagnostics", {"device": "unknown", "kernel": "portable"} | fields)


def _fit_from_1(fields: Fields) -> Record:
    """Version 1 kept only the best model, so all the draws go on under that one, as they did."""
    model = fields["model"]
    posterior = fields["posterior"].fields
    correlated_noise = posterior.pop("residual")
    if correlated_noise is None or model.fields.get("autoregression") is None:
        hidden = np.zeros((len(posterior["offsets"]) - 1, 0))
    else:
        hidden = correlated_noise[:, None]
    posterior["sources"] = (
        Record("Source", {"model": model, "first_kind": 0, "hidden": hidden, "wander": None}),
    )

    shares = fields["diagnostics"].fields["candidates"]
    flexible = model.fields.get("drift") is not None or max(posterior["orders"]) > 1
    straight = any(shares.get(name) for name in ("steps", "lines"))
    return Record("Fit", fields | {"moving_background": flexible and not straight})


def _stream_from_1(fields: Fields) -> Record:
    log_weights, starts, kinds, *belief = fields.pop("state")
    fields["first_unannounced"] = fields.pop("quiet")
    fields["centre"] = fields["model"].fields.get("level")
    particles = {"log_weights": log_weights, "starts": starts, "kinds": kinds, "belief": tuple(belief)}
    return Record("Stream", fields | particles)


def _gaining(name: str, **defaults: Node) -> Callable[[Fields], Record]:
    """The step of a record that has only gained fields."""
    return lambda fields: Record(name, defaults | fields)


def _fit_from_2(fields: Fields) -> Record:
    """Its changes were counted and named as they were drawn, and still are."""
    del fields["moving_background"]
    return Record("Fit", fields | {"literal": True})


def _bookmark_from_5(fields: Fields) -> Record:
    """It had the last point as text, which the stream itself also holds."""
    none = {"first": np.zeros((0, 2)), "last": np.zeros((0, 2)), "landmarks": np.zeros(0, np.int64)}
    return Record("Bookmark", fields | none | {"spacing": 1, "is_cut": False})


_NO_BLOCKS = dict.fromkeys(("drift", "autoregression", "cycle", "transitions"))


def _stream_from_5(fields: Fields) -> Record:
    """A regression, counts or proportions stacked the trend with the coefficients. It is now unrolled."""
    model = fields["model"]
    # By their fields, which a user's subclass has too.
    if model.fields.keys() >= {"effect_scale", "season_scale", "centres", "spreads"}:
        mean, cov, pending, *variance = fields["belief"]
        terms = len(model.fields["scales"])
        trend = [
            cov[i, j] + pending[i] if i == j else cov[i, j] for i in range(terms) for j in range(i, terms)
        ]
        stacked = mean[terms:], *cov[:terms, terms:], cov[terms:, terms:], pending[terms:]
        fields["belief"] = *mean[:terms], *trend, *(stacked if len(mean) > terms else ()), *variance
    return Record("Stream", {"last_tick": None} | fields)


#: The step from each earlier version.
_STEPS: dict[int, Step] = {
    1: {
        "PiecewisePolynomial": _polynomial_from_1,
        "Diagnostics": _diagnostics_from_1,
        "Fit": _fit_from_1,
        "StreamRecord": _stream_from_1,
    },
    2: {
        "PiecewisePolynomial": _gaining("PiecewisePolynomial", noise_drift=None, resolution=None),
        "Kind": _gaining("Kind", step=None, mean_step=None),
        "Outliers": _gaining("Outliers", heavy=False),
        "Source": _gaining("Source", noise=None),
        "Recipe": _gaining("Recipe", anchors=()),
        "Diagnostics": _gaining("Diagnostics", lost_precision=False, dropped={}),
        "Fit": _fit_from_2,
        "Stream": _gaining("Stream", last_value=np.nan),
    },
    3: {
        "PiecewisePolynomial": _gaining("PiecewisePolynomial", cycle=None),
        "Kind": _gaining("Kind", effect_step=None, covariates=None, season_step=None),
        "Season": _gaining("Season", drift=None, spread=1.0),
        "Series": _gaining("Series", covariate_names=()),
        "Posterior": _gaining("Posterior", effects=None, offset_draws=None),
        "Wander": _gaining("Wander", hidden_mean=None),
    },
    4: {"Axis": _gaining("Axis", origin=None)},
    5: {
        "Stream": _stream_from_5,
        "Bookmark": _bookmark_from_5,
        "NoisePrior": _gaining("NoisePrior", growth=None),
        "Kind": _gaining("Kind", relative=False, closing=None),
        "Constrained": _gaining("Constrained", refractory=None),
        "Fit": _gaining("Fit", log_bayes_factor=None),
        "JointFit": _gaining("JointFit", log_bayes_factor=None),
        "PiecewisePolynomial": _gaining("PiecewisePolynomial", scale="linear"),
        "Recipe": _gaining("Recipe", effects=()),
        "PiecewiseRegression": _gaining(
            "PiecewiseRegression", **_NO_BLOCKS, noise_drift=None, scale="linear"
        ),
        "PiecewiseCounts": _gaining("PiecewiseCounts", **_NO_BLOCKS),
        "PiecewiseProportions": _gaining("PiecewiseProportions", **_NO_BLOCKS),
    },
}

#: The version that is written.
VERSION = max(_STEPS) + 1


def migrated(content: Node, version: int) -> Node:
    """The content of a file of some version, as the current version would hold it."""
    for earlier in range(version, VERSION):
        content = _applied(_STEPS[earlier], content)
    return content


def _applied(step: Step, node: Node) -> Node:
    if isinstance(node, tuple):
        return tuple(_applied(step, item) for item in node)
    if isinstance(node, dict):
        return {key: _applied(step, item) for key, item in node.items()}
    if not isinstance(node, Record):
        return node
    fields = {name: _applied(step, item) for name, item in node.fields.items()}
    return step[node.name](fields) if node.name in step else Record(node.name, fields)
