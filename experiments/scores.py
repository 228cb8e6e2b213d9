"""F1 and cover against several annotators, as TCPDBench defines them."""

from collections.abc import Iterable, Sequence

import numpy as np


def _found(truth: set[int], predicted: set[int], margin: int) -> int:
    """How many true changes get a prediction of their own within the margin."""
    unused, count = set(predicted), 0
    for change in sorted(truth):
        near = [(abs(change - guess), guess) for guess in unused if abs(change - guess) <= margin]
        if near:
            unused.remove(min(near)[1])
            count += 1
    return count


def f1(annotations: Sequence[Iterable[int]], prediction: Iterable[int], margin: int = 5) -> float:
    """Precision is against all annotators together, and recall is the mean over them."""
    truths, predicted = [{0, *marks} for marks in annotations], {0, *prediction}
    precision = _found(set().union(*truths), predicted, margin) / len(predicted)
    recall = np.mean([_found(truth, predicted, margin) / len(truth) for truth in truths])
    return float(2 * precision * recall / (precision + recall))


def matched_f1(labels: Iterable[int], prediction: Iterable[int], margin: int = 5) -> float:
    """Twice the matches over the number of labels and predictions together."""
    truth, predicted = set(labels), set(prediction)
    return 2 * _found(truth, predicted, margin) / (len(truth) + len(predicted)) if truth or predicted else 1.0


def cover(annotations: Sequence[Iterable[int]], prediction: Iterable[int], n: int) -> float:
    """Each true segment's best overlap with a predicted one, weighted by its length."""

    def segments(marks: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
        edges = np.array(sorted({0, n, *marks}))
        return edges[:-1], edges[1:]

    starts, ends = segments(prediction)
    covers = []
    for marks in annotations:
        low, high = (edge[:, None] for edge in segments(marks))
        shared = np.maximum(np.minimum(high, ends) - np.maximum(low, starts), 0)
        overlap = shared / (high - low + ends - starts - shared)
        covers.append(((high - low) * overlap).max(axis=1).sum() / n)
    return float(np.mean(covers))
