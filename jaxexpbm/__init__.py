"""The law of the integral of exponential Brownian motion, in JAX."""

from jaxexpbm import asian, bridge, series
from jaxexpbm._distribution import ExpFunctional
from jaxexpbm._fit import fit, fit_gbm
from jaxexpbm._joint import joint_logpdf, log_hartman_watson
from jaxexpbm._law import cdf, logcdf, logpdf, logsf, pdf, sf
from jaxexpbm._likelihood import FitResult
from jaxexpbm._moments import laplace, mean, moment, var
from jaxexpbm._quantiles import isf, ppf, sample

__version__ = "0.1.0"

__all__ = [
    "ExpFunctional",
    "FitResult",
    "asian",
    "bridge",
    "cdf",
    "fit",
    "fit_gbm",
    "isf",
    "joint_logpdf",
    "laplace",
    "log_hartman_watson",
    "logcdf",
    "logpdf",
    "logsf",
    "mean",
    "moment",
    "pdf",
    "ppf",
    "sample",
    "series",
    "sf",
    "var",
]
