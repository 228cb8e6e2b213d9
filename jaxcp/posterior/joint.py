"""The smoother's draws of several channels, as those of each channel and of the changes that they share."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Int

from jaxcp.inference.smoothing import Draws
from jaxcp.models.kinds import broken_order
from jaxcp.models.protocols import Family
from jaxcp.posterior.draws import Posterior, Source


def _only(draws: Draws, kept: Bool[np.ndarray, "draws max_segments"]) -> Draws:
    """The draws on the host, with only some segments. Each runs on to the next that is kept."""
    order = np.argsort(~kept, axis=1, kind="stable")
    rows = np.arange(len(kept))[:, None]
    fields = "starts", "kinds", "coefficients", "segment_noise_sd", "effects"
    tables = {
        name: np.asarray(table)[rows, order] for name in fields if (table := vars(draws)[name]) is not None
    }
    return dataclasses.replace(draws, count=kept.sum(axis=1), **tables)  # type: ignore[arg-type]


def in_channel(draws: Draws, channel: int) -> Draws:
    """One channel's draws, with the changes that it took part in."""
    assert draws.took_part is not None
    own = dataclasses.replace(
        draws,
        coefficients=draws.coefficients[:, :, channel],
        segment_noise_sd=draws.segment_noise_sd[..., channel],
        paths=None if draws.paths is None else draws.paths[:, :, channel],
        effects=None if draws.effects is None else draws.effects[:, :, channel],
        outliers=None if draws.outliers is None else draws.outliers[:, channel],
    )
    return _only(own, np.asarray(draws.took_part[..., channel]))


def shared(
    draws: Draws, rows: Int[np.ndarray, "chosen"], model: Family, x: np.ndarray, terms: int
) -> Posterior:
    """Where some draws have changes, and of which kinds. It has no curve: each channel has its own.

    A change in which no channel took part is none, unless every draw has it, as when it is required.
    """
    starts = np.asarray(draws.starts)[rows]
    used = np.arange(starts.shape[1]) < np.asarray(draws.count)[rows, None]
    everywhere = np.flatnonzero(np.bincount(starts[used]) == len(rows))
    kept = np.asarray(draws.took_part)[rows].any(axis=2) | (used & np.isin(starts, everywhere))
    return Posterior(
        x=x,
        offsets=np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32),
        starts=starts[kept],
        kinds=np.asarray(draws.kinds)[rows][kept].astype(np.int16),
        coefficients=np.zeros((kept.sum(), terms)),
        noise_sd=np.zeros(kept.sum()),
        names=tuple(kind.name for kind in model.kinds),
        orders=tuple(-1 if kind.name == "noise" else broken_order(kind, terms) for kind in model.kinds),
        sources=(Source(model, 0, np.zeros((len(rows), 0))),),
        paths=None,
    )
