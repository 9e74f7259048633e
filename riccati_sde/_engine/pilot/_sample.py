"""A few starts that stand for many, with the most extreme among them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base import Array, Starts

_EXTREME_SHARE = 1 / 4  # of a sample


class Sample(NamedTuple):
    """`weights` says how many paths each of the `starts` stands for."""

    starts: Starts
    weights: Array


def covering_sample(starts: Starts, paths: int) -> Sample:
    """Return the starts of so many paths. Each extreme one stands for itself alone."""
    if starts.paths is None or starts.paths <= paths:
        return Sample(starts.sample(paths), np.ones(paths))
    ranked, extremes = _most_extreme_first(starts.values), int(_EXTREME_SHARE * paths)
    weight = (starts.paths - extremes) / (paths - extremes)
    others = extremes + (weight * (np.arange(paths - extremes) + 1 / 2)).astype(int)
    chosen = np.append(ranked[:extremes], ranked[others])
    sample = replace(starts, values=starts.values[chosen], paths=paths, labels={})
    return Sample(sample, np.where(np.arange(paths) < extremes, 1.0, weight))


def _most_extreme_first(values: Array) -> Array:
    """Rank the paths by how far an entry lies above or below the others, or how near to zero."""
    entries = values.reshape(len(values), -1)
    parts = np.hstack([entries.real, entries.imag]) if entries.dtype.kind == "c" else entries
    tiny = np.finfo(float).tiny
    deviations = parts - np.median(parts, axis=0)
    deviations /= np.maximum(abs(deviations).mean(axis=0), tiny)
    logarithms = np.log(np.maximum(abs(entries), tiny))
    smallness = np.median(logarithms, axis=0) - logarithms
    scores = np.array([score.max(axis=1) for score in (deviations, -deviations, smallness)])
    ranks = np.argsort(np.argsort(-scores, axis=1, kind="stable"), axis=1)
    return np.argsort(ranks.min(axis=0), kind="stable")
