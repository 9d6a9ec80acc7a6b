"""The law of the integral of exponential Brownian motion, in JAX."""

from jaxexpbm import _stored, asian, basket, bridge, sabr, series
from jaxexpbm._averages.forecasts import averages_forecast, averages_residuals
from jaxexpbm._averages.likelihood import averages_logpdf
from jaxexpbm._estimation.results import Calibration, FitResult
from jaxexpbm._fitting.averages import fit_averages
from jaxexpbm._fitting.calibration import calibrate
from jaxexpbm._fitting.independent import fit, fit_gbm
from jaxexpbm._fitting.own_likelihood import fit_model
from jaxexpbm._law.density import cdf, logcdf, logpdf, logsf, pdf, sf
from jaxexpbm._law.distribution import ExpFunctional
from jaxexpbm._law.joint import joint_logpdf, log_hartman_watson
from jaxexpbm._law.moments import laplace, mean, moment, var
from jaxexpbm._law.quantiles import isf, ppf, sample
from jaxexpbm._sums.distribution import LognormalSum

__version__ = "0.6.0"

_stored.register()

__all__ = [
    "Calibration",
    "ExpFunctional",
    "FitResult",
    "LognormalSum",
    "asian",
    "averages_forecast",
    "averages_logpdf",
    "averages_residuals",
    "basket",
    "bridge",
    "calibrate",
    "cdf",
    "fit",
    "fit_averages",
    "fit_gbm",
    "fit_model",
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
    "sabr",
    "sample",
    "series",
    "sf",
    "var",
]
