"""Random laws of several kinds, from everyday to very wide, for the tests and benchmarks of `basket.price`."""

import numpy as np

from tools import basket_oracle

TERMS = 24  # each law is padded to so many


def _equal_correlation(count: int, rho: float) -> np.ndarray:
    return rho + (1 - rho) * np.eye(count)


def _legs(rng: np.random.Generator, sizes: list[float], rho: float, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Averages of several assets over one period."""
    count = rng.choice([1, TERMS // len(sizes)], p=[0.25, 0.75])
    fixings = rng.uniform(0, 2) * rng.choice([0.1, 1]) + np.arange(1, count + 1) / count * rng.choice(
        [1 / 12, 1 / 12, 1]
    )
    vols = width * rng.uniform(0.2, 0.4) * np.exp(rng.normal(0, 0.15, len(sizes)))
    loadings = np.repeat(np.diag(vols), count, 0)
    covariance = basket_oracle.covariance(np.tile(fixings, len(sizes)), loadings, _equal_correlation(len(sizes), rho))
    return np.repeat(sizes, count) / count, covariance


def spread(rng: np.random.Generator, width: float) -> tuple[np.ndarray, np.ndarray]:
    return _legs(rng, [1, -rng.uniform(0.7, 1.1)], 1 - np.exp(rng.uniform(np.log(0.002), np.log(1.3))), width)


def crack(rng: np.random.Generator, width: float) -> tuple[np.ndarray, np.ndarray]:
    return _legs(rng, [2 / 3, 1 / 3, -rng.uniform(0.7, 0.95)], rng.uniform(0.7, 0.95), width)


def shares(rng: np.random.Generator, width: float) -> tuple[np.ndarray, np.ndarray]:
    count = rng.choice([2, 3, 5, 5, 8, 12, 24])
    deviations = width * rng.uniform(0.15, 0.4, count) * np.sqrt(rng.uniform(0.25, 2))
    return rng.uniform(0.8, 1.2, count), np.outer(deviations, deviations) * _equal_correlation(
        count, rng.uniform(0.2, 0.8)
    )


def two_factors(rng: np.random.Generator, width: float) -> tuple[np.ndarray, np.ndarray]:
    fixings = rng.uniform(0, 2) + np.arange(1, TERMS + 1) / TERMS * rng.choice([1 / 12, 1, 2])
    expiries = np.ceil(12 * fixings) / 12
    vols = np.tile(width * rng.uniform([0.15, 0], [0.55, 0.25]), (TERMS, 1))
    correlation, reversion = _equal_correlation(2, rng.uniform(-0.3, 0.3)), [rng.uniform(0.5, 3), 0]
    return 1 - fixings / 30, basket_oracle.covariance(fixings, vols, correlation, expiries, reversion)


def arbitrary(rng: np.random.Generator, width: float) -> tuple[np.ndarray, np.ndarray]:
    count, rank = rng.integers(2, 7), rng.integers(1, 5)
    loadings = width * rng.normal(0.1 * rng.integers(3), 0.12, (count, rank))
    return rng.normal(0.3, 1, count), loadings @ loadings.T


KINDS = (spread, crack, shares, two_factors, arbitrary)


def laws(seed: int, count: int, widths: tuple[float, ...] = (1, 1, 2)) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Amounts whose sizes sum to 1, covariances, and a strike for each, within three deviations of the forward."""
    rng = np.random.default_rng(seed)
    amounts, covariances = np.zeros((count, TERMS)), np.zeros((count, TERMS, TERMS))
    for i in range(count):
        a, covariance = KINDS[i % len(KINDS)](rng, widths[i % len(widths)])
        amounts[i, : len(a)], covariances[i, : len(a), : len(a)] = a / abs(a).sum(), covariance
    deviations = np.sqrt(np.einsum("ni,nij,nj->n", amounts, np.expm1(covariances), amounts))
    return amounts, covariances, amounts.sum(1) + deviations * rng.uniform(-2.5, 3, count)
