"""Whether the computation behind a fit can be trusted."""

import dataclasses

import numpy as np
from jaxtyping import Float

#: Below this relative effective sample size, reweighted draws are too few.
_LOW_ESS = 0.1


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


def doubts(found: Diagnostics, n: int) -> list[str]:
    """What went wrong in the computation, and what to do about it."""
    checks = [
        (
            found.lost_precision,
            "the noise is too small beside the range of y for the working precision, so small changes may be "
            "lost: use dtype='float64', or take out the largest step or trend first",
        ),
        (
            found.ess < _LOW_ESS and found.reweighted,
            f"the relative effective sample size is {found.ess:.1%}, so few distinct draws are left: "
            "take more draws, or do without reweight",
        ),
        (
            found.evidence_sd > 2 * tolerable_evidence_sd(n),
            f"with {found.particles:,} particles the log evidence varies by {found.evidence_sd:.1f} between "
            "resampling keys, so some changes may be lost: compare the fits of two seeds",
        ),
    ]
    return [message for failed, message in checks if failed]
