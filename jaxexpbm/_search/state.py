"""All that the trust-region search carries from one pass to the next."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxexpbm._search.box import Box
from jaxexpbm._search.points import Point
from jaxexpbm._search.regions import Region

NOT_PROBING = -1


class Limits(NamedTuple):
    box: Box | None
    max_steps: Array | np.integer
    longest_step: Array | float = np.inf  # in any one parameter


class Trial(NamedTuple):
    """The point to visit next."""

    x: Array
    promise: Array  # the decrease that the model promises there
    is_retreat: Array  # from a bound on which the objective is not finite


class Counts(NamedTuple):
    steps: Array  # accepted so far
    failures: Array  # trials rejected since the last step
    flat: Array  # passes in a row, near a minimum, over which the curvature did not settle
    closing: Array  # steps in a row after which Newton's next one was shorter by a steady factor
    probes: Array  # made so far, or `NOT_PROBING` before the search has found a stationary point


class State(NamedTuple):
    best: Point
    has_begun: Array  # whether `best` holds a point
    trial: Trial
    region: Region
    counts: Counts
    is_settled: Array  # the curvature held over the last trial
    met_nan: Array  # a trial since the step before the last was not finite
    status: Array
    culprit: Array  # the parameter that the status is about
