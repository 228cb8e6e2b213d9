"""Whether the computation behind a fit can be trusted."""

import dataclasses

import numpy as np
from jaxtyping import Float

#: The effective sample size falls a little at every change, harmlessly unless the draws are
#: reweighted. It draws a warning when it is low both in all and for each change.
_LOW_ESS = 0.1
_LOW_ESS_EACH = 0.75


def tolerable_evidence_sd(n: int) -> float:
    """Pruning errors far apart add up in the evidence but not in the draws, so this grows as √n."""
    return max(1.0, float(np.sqrt(n / 2048)))


@dataclasses.dataclass(frozen=True, eq=False)
class Diagnostics:
    """How a fit went.

    Attributes:
        converged: Whether learning met its tolerance; True if nothing was learnt.
        ess: The effective sample size, as a share of the draws. It measures the collapse's error.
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
        lost_precision: Whether the noise is too small beside the spread of y for the working precision.
        dropped: The models that `auto` left out because their arithmetic failed, each with what failed.
    """

    converged: bool
    ess: float
    evidence_sd: float
    reweighted: bool
    changes: float
    particles: int
    trace: Float[np.ndarray, "steps"] = dataclasses.field(repr=False)
    gave_way: int
    candidates: dict[str, float]
    misfit: tuple[str, ...]
    device: str = "unknown"
    kernel: str = "portable"
    lost_precision: bool = False
    dropped: dict[str, str] = dataclasses.field(default_factory=dict)


def doubts(found: Diagnostics, n: int, has_channels: bool = False) -> list[str]:
    """What went wrong in the computation, and what to do about it."""
    # Each channel's weights multiply, and the product is too uneven to say anything unless it is used.
    collapse_errs = not has_channels and found.ess < _LOW_ESS_EACH**found.changes
    checks = [
        (
            found.lost_precision,
            "the noise is too small beside the range of y for the working precision, so small changes may be "
            "lost: use dtype='float64', or take out the largest step or trend first",
        ),
        (not found.converged, "learning did not converge: pass fit.model back to fit to go on from there"),
        (
            found.ess < _LOW_ESS and (found.reweighted or collapse_errs),
            f"the relative effective sample size is {found.ess:.1%}, so "
            + (
                "few distinct draws are left: take more draws, or do without reweight"
                if found.reweighted
                else "the filter's approximation may matter: compare with reweight=True and more draws"
            ),
        ),
        (
            found.evidence_sd > tolerable_evidence_sd(n),
            f"the log evidence varies by {found.evidence_sd:.1f} between resampling keys: "
            f"raise particles above {found.particles}",
        ),
    ]
    return [message for failed, message in checks if failed]
