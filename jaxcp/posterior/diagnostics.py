"""Whether a fit can be trusted."""

import dataclasses

import numpy as np
from scipy import ndimage, special

from jaxcp.storage.archive import added_field

#: The effective share of the draws falls a little at every change, harmlessly unless the draws are
#: reweighted. It draws a warning when it is low both in all and for each change.
_LOW_ESS, _LOW_ESS_EACH = 0.1, 0.75

#: Three times the longest burst of outliers that `auto` allows for.
_TURBULENT_POINTS = 61


def tolerable_evidence_sd(n: int) -> float:
    """Pruning errors far apart add up in the evidence but not in the draws, so this grows as √n."""
    return max(1.0, float(np.sqrt(n / 2048)))


@dataclasses.dataclass(frozen=True, eq=False)
class Diagnostics:
    """How a fit went.

    Attributes:
        converged: Whether learning met its tolerance; True if nothing was learnt.
        ess: The effective share of the draws, from 0 to 1. It measures the collapse's error.
        evidence_sd: The spread of the log evidence over four resampling keys. It measures the
            pruning's error.
        reweighted: Whether the collapse's error was removed.
        changes: The posterior mean number of changes, however slight.
        particles: The capacity that was used.
        trace: The log evidence at each step of learning.
        gave_way: How many times `SRC` reached the capacity and fell back to `SOR`.
        candidates: The share of the draws that came from each model that was tried.
        misfit: What the residuals show that the model lacks, in words.
        device: Where the fit ran, such as `"cpu"` or `"gpu (NVIDIA H100 80GB HBM3)"`.
        kernel: `"fused"` if every filter and gradient ran as one GPU kernel, or else `"portable"`.
    """

    converged: bool
    ess: float
    evidence_sd: float
    reweighted: bool
    changes: float
    particles: int
    trace: np.ndarray = dataclasses.field(repr=False)
    gave_way: int
    candidates: dict[str, float]
    misfit: tuple[str, ...]
    device: str = added_field("unknown")
    kernel: str = added_field("portable")


def doubts(found: Diagnostics, n: int) -> list[str]:
    """What went wrong in the computation, and what to do about it."""
    checks = [
        (not found.converged, "learning did not converge: pass fit.model back to fit to go on from there"),
        (
            found.ess < _LOW_ESS and (found.reweighted or found.ess < _LOW_ESS_EACH**found.changes),
            f"the effective share of the draws is {found.ess:.1%}, so the collapse's error may matter: "
            + ("take more draws" if found.reweighted else "compare with reweight=True and more draws"),
        ),
        (
            found.evidence_sd > tolerable_evidence_sd(n),
            f"the log evidence varies by {found.evidence_sd:.1f} between resampling keys: "
            f"raise particles above {found.particles}",
        ),
    ]
    return [message for failed, message in checks if failed]


def turbulent(outliers: np.ndarray) -> np.ndarray:
    """Where most points nearby are outliers: there the noise is larger, and no point stands out."""
    return ndimage.uniform_filter1d(outliers, _TURBULENT_POINTS, mode="reflect") > 0.5


def autocorrelation(residuals: np.ndarray, lag: int = 1) -> float:
    power = residuals @ residuals
    return float(residuals[lag:] @ residuals[:-lag] / power) if power > 0 else 0.0


def misfit(scores: np.ndarray, correlated: bool) -> tuple[str, ...]:
    """Test residuals, in noise sds, for what independent normal noise would not show.

    Each test is strict enough that a right model seldom fails it, and ignores what is too slight
    to matter in a long series. `correlated` says that the model expects correlated residuals.
    """
    n, found = len(scores), []
    if n < 20 or scores.std() < 0.2:
        return ()
    if not correlated and (lagged := autocorrelation(scores)) > max(3.5 / np.sqrt(n), 0.1):
        found.append(
            f"the residuals are correlated ({lagged:.2f} at lag 1), so some changes may only be wander"
        )
    if (wild := int((abs(scores) > -special.ndtri(0.0005 / n)).sum())) > 0:
        found.append(
            f"{wild} of the residuals are too large for normal noise, so outliers may pass for changes"
        )
    spreads = [np.median(abs(part)) for part in np.array_split(scores, 3)]
    if min(spreads) > 0 and np.log(max(spreads) / min(spreads)) > max(13 / np.sqrt(n), 0.5):
        found.append(
            f"the noise is {max(spreads) / min(spreads):.1f} times larger in one third of the series "
            "than in another"
        )
    return tuple(found)
