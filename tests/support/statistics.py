"""Comparing samples with an exact law.

Chernoff's bound holds for any distribution, however skewed, so a right sampler fails a comparison with a chance of
at most FALSE_ALARM. Ten thousand comparisons together then still fail less than once in a hundred.
"""

import numpy as np
from scipy.special import logsumexp

FALSE_ALARM = 1e-6


def mean_is_plausible(sample, values, chances):
    """Whether the sample's mean fits a law with these values and chances."""
    chances = np.maximum(chances, 1e-13)
    chances = chances / chances.sum()
    mean = values @ chances
    spread = np.sqrt((values - mean) ** 2 @ chances) + 1e-12
    tilts = np.sign(sample.mean() - mean) * np.geomspace(1e-4, 30, 60) / spread
    exponents = tilts * (sample.mean() - mean) - logsumexp(np.outer(tilts, values - mean), b=chances, axis=1)
    return len(sample) * exponents.max() < np.log(2 / FALSE_ALARM)


def fits_law(sample, values, chances):
    """Whether the sample has the law's mean and variance."""
    sample = np.asarray(sample, float)
    values, place = np.unique(np.asarray(values, float), return_inverse=True)
    chances = np.bincount(place, chances)
    mean = values @ chances
    has_mean = mean_is_plausible(sample, values, chances)
    return has_mean and mean_is_plausible((sample - mean) ** 2, (values - mean) ** 2, chances)


def fits_distribution(sample, distribution):
    """The same for a discrete distribution of scipy's."""
    values = np.arange(distribution.ppf(1e-12), distribution.ppf(1 - 1e-12) + 1)
    return fits_law(sample, values, distribution.pmf(values))


def standard_errors_off(sample, expected):
    """How far the mean over the first axis lies from what is expected, at worst. For means that are near normal."""
    sample = np.asarray(sample, float)
    error = sample.std(axis=0, ddof=1) / np.sqrt(len(sample))
    return np.max(np.abs(sample.mean(axis=0) - expected) / error)
