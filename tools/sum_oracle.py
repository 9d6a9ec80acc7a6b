"""Reference values for S = sum_i a_i exp(W(v_i) - v_i / 2), a sum over one Brownian path. Slow; needs SciPy.

With p_k = a_k / (a_k + ... + a_n), the sum from term k on, over its mean, is R_k = exp(Z_k) (p_k + (1 - p_k) R_(k+1)),
where Z_k is normal with variance v_k - v_(k-1). The trapezoid rule in log R_(k+1) makes R_k a positive mixture of
lognormals, with an error that falls faster than any power of the step. Halve `step` to see what is left.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfcx, log_ndtr, logsumexp


def _spread(centres: np.ndarray, weights: np.ndarray, variance: float, y: np.ndarray) -> np.ndarray:
    """The sum of Gaussian bells at rising points. Those more than 38 deviations away underflow."""
    near = slice(*np.searchsorted(centres, [y[0] - 38 * variance**0.5, y[-1] + 38 * variance**0.5]))
    return np.exp(-((y[:, None] - centres[near]) ** 2) / (2 * variance)) @ weights[near]


class Sum:
    """`means` are the a_i, not negative. `variances` are the v_i, not decreasing, and the last is positive."""

    def __init__(self, means: ArrayLike, variances: ArrayLike, step: float = 0.6, reach: float = 15.0) -> None:
        a, v = np.asarray(means, float), np.asarray(variances, float)
        self.known = a[v == 0].sum()
        keep = (v > 0) & (a > 0)
        v, group = np.unique(v[keep], return_inverse=True)
        a = np.bincount(group, a[keep])
        d, rest = np.diff(v, prepend=0), np.cumsum(a[::-1])[::-1]
        self.mean, self.deviation = rest[0], np.sqrt(d[0])
        centres, weights = np.zeros(1), np.ones(1)
        for k in range(len(a) - 1, 0, -1):
            h, total = min(step / np.sqrt(1 / d[k] + 1 / d[k - 1]), step / 3), v[-1] - v[k - 1]
            half = np.ceil((reach * np.sqrt(total) + total) / h)
            y = h * np.arange(-half, half + 1)
            parts = np.array_split(y, 1 + y.size * centres.size // 10**6)
            density = np.concatenate([_spread(centres, weights, d[k], part + d[k] / 2) for part in parts])
            alive = density > 1e-280
            weights = density[alive] * (h / np.sqrt(2 * np.pi * d[k]))
            share, y = rest[k] / rest[k - 1], y[alive]
            near = np.log1p(share * np.expm1(np.maximum(y, -1)))
            centres = np.where(y > -1, near, np.log(a[k - 1] / rest[k - 1] + share * np.exp(y)))
        self.centres, self.log_weights = centres, np.log(weights)

    def _scores(self, x: float) -> np.ndarray:
        return (np.log((x - self.known) / self.mean) - self.centres) / self.deviation + self.deviation / 2

    def logpdf(self, x: float) -> float:
        scale = np.sqrt(2 * np.pi) * self.deviation * (x - self.known)
        return logsumexp(self.log_weights - self._scores(x) ** 2 / 2) - np.log(scale)

    def logcdf(self, x: float) -> float:
        return logsumexp(self.log_weights + log_ndtr(self._scores(x)))

    def logsf(self, x: float) -> float:
        return logsumexp(self.log_weights + log_ndtr(-self._scores(x)))

    def log_option(self, x: float, side: int) -> float:
        """log E (side (S - x))+: a call for side = 1, a put for side = -1."""
        z, s = side * self._scores(x), side * self.deviation
        out, inside = np.maximum(z, -5), np.minimum(z, -5)
        mills = side * (erfcx((out - s) / np.sqrt(2)) - erfcx(out / np.sqrt(2))) / 2
        plain = side * (np.exp(s * s / 2 - s * inside + log_ndtr(s - inside)) - np.exp(log_ndtr(-inside)))
        terms = np.where(z > -5, np.log(mills) - out**2 / 2, np.log(plain))
        return logsumexp(self.log_weights + terms) + np.log(x - self.known)
