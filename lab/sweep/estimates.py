"""Means of a sweep's runs, and how far to trust them."""

import math
from collections import defaultdict
from collections.abc import Iterable
from statistics import fmean, stdev
from typing import NamedTuple

import numpy as np

CONFIDENCE = 0.95


class Estimate(NamedTuple):
    mean: float
    margin: float
    """Half the confidence interval. From a single run it is NaN."""


def estimate(runs: Iterable[tuple[int, float]]) -> Estimate:
    """From each run's seed and value.

    Repeats of a seed share their holdings, so they count as one sample, unless there is only one
    seed: then the repeats are the samples, and the interval speaks of that seed alone.
    """
    by_seed: dict[int, list[float]] = defaultdict(list)
    for seed, value in runs:
        by_seed[seed].append(value)
    groups = list(by_seed.values())
    samples = groups[0] if len(groups) == 1 else [fmean(group) for group in groups]
    if (count := len(samples)) == 1:
        return Estimate(samples[0], math.nan)
    return Estimate(fmean(samples), _student(count - 1) * stdev(samples) / math.sqrt(count))


def _student(freedom: int) -> float:
    """The two-sided quantile of Student's t. With t = √ν tan θ, the density of θ is cos^(ν-1) θ."""
    edges = np.linspace(0, math.pi / 2, 20_001)
    mass = np.cumsum(np.cos((edges[:-1] + edges[1:]) / 2) ** (freedom - 1))
    return math.sqrt(freedom) * math.tan(np.interp(CONFIDENCE * mass[-1], mass, edges[1:]))
