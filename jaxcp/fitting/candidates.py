"""Learning `auto`'s candidates against one another. Each goes on only for as long as it could still win."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from jaxcp.backend.calls import Backend
from jaxcp.core.tuned import HOPELESS
from jaxcp.fitting import stages
from jaxcp.fitting.penalties import is_busy, least_penalty, penalty
from jaxcp.fitting.problem import Candidate, Problem, each
from jaxcp.learning.stopping import MOST_STEPS
from jaxcp.models.blocks.season import Seasons
from jaxcp.models.presets.base import Preset

T = TypeVar("T")

#: Taken from the score of a candidate that is set aside. No difference in evidence makes up for it.
_ASIDE = 1e12


class Tried(dict[str, Candidate]):
    """The candidates that have been learnt on one series, by name.

    Attributes:
        seasons: Those that are taken out of the series for new candidates.
        is_doubtful: Whether the plain presets left something to explain.
    """

    def __init__(self, seasons: Seasons, **candidates: Candidate) -> None:
        super().__init__(candidates)
        self.seasons = seasons
        self.is_doubtful = False

    @property
    def best(self) -> Candidate:
        return max(self.values(), key=lambda candidate: candidate.score)

    def score(self, *presets: Preset) -> float:
        """The best among these presets, or among all."""
        names = [preset.name for preset in presets] or list(self)
        return max((self[name].score for name in names if name in self), default=-np.inf)

    def refine(self, rough: Seasons, refined: Seasons) -> None:
        """Give better amplitudes to the candidates that have these seasons, and to new ones."""
        self.seasons = refined
        self.update(
            {
                name: dataclasses.replace(own, seasons=refined)
                for name, own in self.items()
                if own.seasons is rough
            }
        )

    def mark_down(self, name: str, nats: float) -> None:
        """Lower a candidate's prior."""
        own = self[name]
        self[name] = dataclasses.replace(own, score=own.score - nats, log_prior=own.log_prior - nats)

    def set_aside(self, name: str) -> None:
        """End a candidate's learning, and put it behind all that have not been set aside."""
        self[name] = dataclasses.replace(self[name], paused=None)
        self.mark_down(name, _ASIDE)


def alive(tried: Mapping[Problem, Tried]) -> dict[Problem, Tried]:
    """The series that have a candidate, and have not failed."""
    return {problem: found for problem, found in tried.items() if found and problem.error is None}


def leaders(tried: Mapping[Problem, Tried]) -> dict[Problem, Candidate]:
    return {problem: found.best for problem, found in alive(tried).items()}


def run_dropping_failures(
    stage: Callable[[Backend, Mapping[Problem, Candidate]], dict[Problem, T]],
    backend: Backend,
    candidates: Mapping[Problem, Candidate],
) -> dict[Problem, T]:
    """Run a stage. A candidate whose arithmetic fails is noted and left out, and its series goes on."""
    results = stage(backend, candidates)
    for problem, candidate in candidates.items():
        problem.drop_if_failed(candidate)
    return results


def enter(backend: Backend, preset: Preset, tried: Mapping[Problem, Tried], pause: int = MOST_STEPS) -> None:
    """Scale a preset to each series, and learn it."""
    outlines = each(lambda problem, found: problem.outline(preset, found.seasons), tried)
    each(lambda problem, outline: problem.check_room_to_start(outline.model), outlines)
    learn_while_competitive(backend, stages.scale(backend, outlines), tried, pause=pause)


def learn_while_competitive(
    backend: Backend,
    starts: Mapping[Problem, Candidate],
    tried: Mapping[Problem, Tried],
    search: bool = True,
    pause: int = MOST_STEPS,
) -> None:
    """Learn each candidate while it might come near the best of those `tried`, and add it to them."""
    is_pilot = pause < MOST_STEPS

    def needed(problem: Problem, start: Candidate) -> float:
        # A pilot run is never cut short, since even a loser's score says what to try next.
        others = [other.score for other in tried[problem].values() if other is not start and not is_pilot]
        return max(others, default=-np.inf) - HOPELESS + least_penalty(problem, start)

    def learn(backend: Backend, starts: Mapping[Problem, Candidate]) -> dict[Problem, Candidate]:
        return stages.learn(backend, starts, search, to_reach=each(needed, starts), pause=pause)

    for problem, learnt in run_dropping_failures(learn, backend, starts).items():
        tried[problem][learnt.name] = dataclasses.replace(
            learnt, score=learnt.score - penalty(problem, learnt)
        )
        if not is_pilot and is_busy(learnt):
            tried[problem].set_aside(learnt.name)
