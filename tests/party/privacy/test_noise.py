"""The sampler against the exact distribution. A sound one fails a check once in 10⁹ times."""

import inspect
import os
import random
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from pride_party.privacy import noise, randomness, release
from pride_party.privacy.charge import Allowance
from pride_party.privacy.noise import MAX_SIGMA, discrete_gaussian

LEVEL_SCORE = 1e-9
DRAWS = 400_000


def fit_of(draws, sigma):
    """The p-value of a χ² test, on bins out to 3.5σ and the two tails."""
    edges = np.unique(np.floor(np.linspace(-3.5, 3.5, 57) * sigma)) + 0.5
    if sigma < 1000:
        support = np.arange(-20 * sigma, 20 * sigma + 1)
        weights = np.exp(-(support**2) / (2 * sigma**2))
        shares = np.bincount(np.searchsorted(edges, support), weights / weights.sum())
    else:
        shares = np.diff([0, *stats.norm.cdf(edges / sigma), 1])
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(shares))
    return stats.chisquare(counts, shares * len(draws)).pvalue


@pytest.mark.parametrize("sigma", [32, 64, 96, 992, 2**26 + 32, 3 * 2**53, MAX_SIGMA])
def test_draws_follow_the_discrete_gaussian_and_not_one_five_percent_off(sigma):
    draws = discrete_gaussian(sigma, DRAWS)
    assert fit_of(draws, sigma) > LEVEL_SCORE
    assert fit_of(draws, sigma * 1.05) < LEVEL_SCORE
    assert fit_of(draws, sigma * 0.95) < LEVEL_SCORE


def test_the_low_bits_are_uniform_unlike_those_of_rounded_floats():
    def evenness(draws):
        return stats.chisquare(np.bincount(draws % 64, minlength=64)).pvalue

    assert evenness(discrete_gaussian(MAX_SIGMA, DRAWS)) > LEVEL_SCORE
    rounded = np.random.default_rng(0).normal(0, MAX_SIGMA, DRAWS).astype(np.int64)
    assert evenness(rounded) < LEVEL_SCORE


def test_draws_are_uncorrelated_unlike_a_stream_that_repeats():
    def largest_correlation(draws):
        spectrum = np.abs(np.fft.rfft(draws / draws.std(), 2 * DRAWS)) ** 2
        return np.abs(np.fft.irfft(spectrum)[1:DRAWS]).max() / np.sqrt(DRAWS)

    draws = discrete_gaussian(2**30, DRAWS)
    assert largest_correlation(draws) < 8.5
    assert largest_correlation(np.resize(draws[:30_000], DRAWS)) > 8.5


def test_a_release_has_the_noise_that_it_states():
    product = release.Product(np.full((DRAWS // 4, 4), 2**30), sensitivity=2**24, step=2.0**-24)
    sketch = release.add_noise(product, Allowance(1.7))
    assert 1.7 <= sketch.sigma / sketch.sensitivity < 1.7 + 1e-5
    residuals = (sketch.values.ravel().astype(float) - 64) / sketch.sigma
    assert stats.kstest(residuals, "norm").pvalue > LEVEL_SCORE
    assert stats.kstest(residuals / 0.95, "norm").pvalue < LEVEL_SCORE


def test_the_variance_has_nine_to_spare():
    product = release.Product(np.zeros((1, 1), np.int64), sensitivity=1000, step=1.0)
    assert release.add_noise(product, Allowance(0.0318)).sigma == 32  # 31.8² + 9 lies below 32²,
    assert release.add_noise(product, Allowance(0.0319)).sigma == 64  # and 31.9² + 9 above.


def test_the_coin_that_keeps_a_draw_has_its_exact_probability_and_not_a_nearby_one():
    """The correction within a step is too small for the test of the whole distribution to see."""
    words, at, kept = randomness.random_words(DRAWS), 0, 0
    for first in randomness.random_words(50_000) % 2048:
        keep, at = noise._keeps(400, 3, 4, first, words, at)
        kept += keep
    exponent = 0.75 * (800 + 0.75) / 2048
    assert stats.binomtest(kept, 50_000, np.exp(-exponent)).pvalue > LEVEL_SCORE
    assert stats.binomtest(kept, 50_000, 1 - exponent).pvalue < LEVEL_SCORE


def test_the_table_reaches_its_far_end_through_its_low_bits():
    high, low, _ = table = noise._table()
    for k in (0, 100, 330, 400):
        words, draw = np.full(600, 2047 << 1), np.zeros(1, np.int64)
        words[0], words[2] = high[k], low[k] - 1
        assert (noise._fill(draw, 1, words, *table), draw[0]) == (1, k)


def test_nothing_seeds_the_noise():
    def after_seeding():
        random.seed(0)
        np.random.seed(0)  # noqa: NPY002
        return discrete_gaussian(2**40, 4).tolist()

    assert after_seeding() != after_seeding()
    functions = (randomness.random_words, noise.discrete_gaussian, release.add_noise)
    names = {name for function in functions for name in inspect.signature(function).parameters}
    assert names == {"count", "sigma", "product", "allowance", "share", "part"}


def test_no_noise_is_drawn_if_the_system_has_no_randomness(monkeypatch):
    def broken(_):
        raise OSError

    monkeypatch.setattr(os, "urandom", broken)
    with pytest.raises(OSError):  # noqa: PT011
        discrete_gaussian(32, 1)


def test_two_processes_never_draw_the_same_noise_even_after_a_fork():
    script = """
import os
from pride_party.privacy.charge import Allowance
from pride_party.privacy.noise import discrete_gaussian
discrete_gaussian(2**50, 4)
child = os.fork()
os.write(1, b"%d\\n" % discrete_gaussian(2**50, 1)[0])
os.wait() if child else os._exit(0)
"""
    same = os.environ | {"PYTHONHASHSEED": "0"}
    outputs = [subprocess.check_output([sys.executable, "-c", script], env=same) for _ in range(2)]
    assert len(set(b"".join(outputs).split())) == 4
