"""The results of fits. Users unpack them, so each is a tuple of fixed fields, and further attributes ride beside it."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxexpbm._calls import records
from jaxexpbm._checks import faults
from jaxexpbm._dates.summaries import describe
from jaxexpbm._engine.programs import is_readable, is_traced
from jaxexpbm._estimation.messages import CAVEATS, message
from jaxexpbm._numerics.special import nan_unless
from jaxexpbm._search.status import NOBODY, Status


class _Result:
    """What both results share. An attribute that a result lacks, as one from an old pickle does, is None."""

    _fields: ClassVar[tuple[str, ...]]
    _attributes: ClassVar[tuple[str, ...]]

    params: Any
    converged: Array
    steps: Array
    status: Any = None
    _culprit: Any = None  # the index of the parameter that the status is about; for bad data, of the row
    _reading: Any = None  # for a series of averages, the arguments of `summaries.describe`
    _caveat: Any = None  # a `Caveat`

    def _with(self, **attributes: Any) -> Self:
        vars(self).update(attributes)
        return self

    def _values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self._fields, *self._attributes)}

    def _replace(self, **changes: Any) -> Self:
        if unknown := changes.keys() - self._values().keys():
            raise ValueError(f"Got unexpected field names: {sorted(unknown)}")
        return self.tree_unflatten(None, list((self._values() | changes).values()))

    __replace__ = _replace

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), leaf) for name, leaf in self._values().items()], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Any]) -> Self:
        count = len(cls._fields)
        return cls(*children[:count])._with(**dict(zip(cls._attributes, children[count:], strict=False)))

    def _names(self) -> list[str]:
        """Of the parameters of one fit, in the order of `ravel_pytree`."""
        rank = np.ndim(self.status)
        return list(records.entries(jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)[rank:]), self.params)))

    @property
    def message(self) -> Any:
        """Why the search stopped, and what to try. For a batch of fits, an array of such sentences."""
        if self.status is None:
            return None
        if is_traced(self.status):
            raise TypeError(
                "message is text, so it does not exist under jit or vmap. Return the result, or its status."
            )
        names = self._names()
        status, culprit, reading, caveat = jax.device_get((self.status, self._culprit, self._reading, self._caveat))
        messages = np.empty(np.shape(status), object)
        for fit in np.ndindex(messages.shape):
            messages[fit] = message(int(np.asarray(status)[fit]), int(np.asarray(culprit)[fit]), names)
            if caveat is not None and (note := CAVEATS.get(np.asarray(caveat)[fit].item())):
                messages[fit] += " " + note
            if reading is not None:
                messages[fit] += " " + describe(**{name: np.asarray(part)[fit] for name, part in reading.items()})
        return messages[()]

    def _explained(self, text: str) -> str:
        """With the message, less what the first line already says."""
        if self.status is None:
            return text
        more = self.message.removeprefix(message(Status.CONVERGED, NOBODY, ())).strip()
        return f"{text}\n{more}" if more else text


class _FitFields(NamedTuple):
    params: Any
    stderr: Any
    covariance: Array
    loglik: Array
    converged: Array
    steps: Array


@jax.tree_util.register_pytree_with_keys_class
class FitResult(_Result, _FitFields):  # type: ignore[misc]
    """The outcome of a fit by maximum likelihood. It unpacks into its first six attributes, and prints as a table.

    Attributes:
        params: The estimates by name, without the parameters that were held. From `fit_model`, in the structure of
            the starting ones.
        stderr: Their standard errors, from the observed information. They are infinite when the fit has
            not converged or the data do not identify the parameters, and NaN for bad data under `jit`.
        covariance: Rows and columns follow `jax.flatten_util.ravel_pytree(params)`: for a dict, alphabetical order.
        loglik: The log-likelihood at the estimates.
        converged: Whether they are a strict local maximum of the likelihood.
        steps: The number of steps taken.
        status: Why the search stopped, as an integer. 0 means converged, and `message` explains the others.
        nobs: The number of observations, which is the sum of the weights. For `fit_averages`, the number of terms.
    """

    _attributes = ("status", "nobs", "_culprit", "_estimated", "_reading", "_caveat")

    nobs: Any = None
    _estimated: Any = None  # the number of parameters that were not held

    @property
    def aic(self) -> Array | None:
        """Akaike's criterion, `2 k - 2 loglik`. The k parameters are those that were not held."""
        return None if self._estimated is None else 2 * self._estimated - 2 * self.loglik

    @property
    def bic(self) -> Array | None:
        """Schwarz's criterion, `k log(nobs) - 2 loglik`."""
        return None if self._estimated is None else self._estimated * jnp.log(self.nobs) - 2 * self.loglik

    def conf_int(self, level: ArrayLike = 0.95) -> tuple[Any, Any]:
        """The ends `(lower, upper)` of a confidence interval, each in the structure of `params`.

        They come from the normal approximation, and take no account of bounds.

        Raises:
            ValueError: For a level outside (0, 1). Under `jit` that gives NaN instead.
        """
        if is_readable(level):
            level = np.asarray(level, float)
            text = "level{entry} must be between 0 and 1, such as 0.95, but is {level:g}."
            faults.raise_at(~((level > 0) & (level < 1)), text, level=level)
        tail = jnp.asarray((1 - level) / 2, self.loglik.dtype)
        score = nan_unless((tail > 0) & (tail < 0.5), -ndtri(tail))

        def end(side: int) -> Any:
            return jax.tree.map(lambda estimate, error: estimate + side * score * error, self.params, self.stderr)

        with jax.numpy_rank_promotion("allow"):
            return end(-1), end(1)

    def __str__(self) -> str:
        if not records.is_single(self):
            return repr(self)
        rows = records.entries(self.params, self.stderr)
        summary = f"Maximum likelihood: {records.status(self)}, log-likelihood {float(self.loglik):.8g}"
        return self._explained(f"{summary}\n{records.table(('parameter', 'estimate', 'std. error'), rows)}")


class _CalibrationFields(NamedTuple):
    params: Any
    residuals: Array
    converged: Array
    steps: Array


@jax.tree_util.register_pytree_with_keys_class
class Calibration(_Result, _CalibrationFields):  # type: ignore[misc]
    """The outcome of a fit to quotes. It unpacks into its first four attributes, and prints as a table.

    Attributes:
        params: The fitted parameters, in the structure of the starting ones.
        residuals: Model minus quote, for each row, without weights.
        converged: Whether no step could lower the objective further. It is False at a saddle, and on a
            plateau, where the prices no longer respond to a parameter.
        steps: The number of steps taken.
        status: Why the search stopped, as an integer. 0 means converged, and `message` explains the others.
        stderr: The standard errors, in the structure of `params`. One is NaN for a parameter that is held or ends on
            a bound. It is infinite if the quotes do not identify the parameter, or the fit has not converged. None
            for a fit that is too large to store its Jacobian.
        covariance: `s^2 inv(J' W J)`, where `s^2` is the weighted sum of squares over the number of quotes less the
            free parameters; under a robust loss, Huber's form of that. Rows and columns follow
            `jax.flatten_util.ravel_pytree(params)`.
    """

    _attributes = ("status", "stderr", "covariance", "_culprit", "_is_quoted", "_is_idle", "_caveat")

    stderr: Any = None
    covariance: Any = None
    _is_quoted: Any = None  # for each row, whether it has a quote and a weight
    _is_idle: Any = None  # for each parameter, whether it may move and yet moves no quoted price

    def __str__(self) -> str:
        if not records.is_single(self):
            return repr(self)
        misses = abs(np.asarray(self.residuals))
        is_quoted = self._is_quoted if np.shape(self._is_quoted) == misses.shape and misses.ndim else True
        misses = misses[~np.isnan(misses) & np.asarray(is_quoted)]
        sizes = (
            f"root mean square {np.sqrt(np.mean(misses**2)):.3g}, largest {misses.max():.3g}" if misses.size else "NaN"
        )
        heading = ("parameter", "estimate", *(() if self.stderr is None else ("std. error",)))
        lines = [
            f"Calibration: {records.status(self)}",
            records.table(heading, records.entries(self.params, self.stderr)),
            f"Residuals of {misses.size} quotes: {sizes}",
        ]
        if np.any(self._is_idle):
            idle = [name for name, is_idle in zip(self._names(), np.asarray(self._is_idle), strict=False) if is_idle]
            lines.append(f"Moves no price that has a quote: {', '.join(idle)}")
        return self._explained("\n".join(lines))
