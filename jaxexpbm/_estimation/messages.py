"""What each status of a fit means, and what to try."""

import enum
from collections.abc import Sequence

from jaxexpbm._search.status import Status


class Caveat(enum.IntEnum):
    """Why a fit that has converged has no standard errors. Stored results hold the numbers."""

    NONE = 0
    SMALL_LOSS_SCALE = 1
    FEW_TERMS = 2


CAVEATS = {
    Caveat.SMALL_LOSS_SCALE: (
        "The standard errors are inf, since too few residuals lie within loss_scale to judge the noise. Raise it to"
        " about their typical size."
    ),
    Caveat.FEW_TERMS: (
        "The standard errors are inf, since robust ones need more terms than free parameters. Return one term for each"
        " observation, and not their sum."
    ),
}
_MESSAGES = {
    Status.CONVERGED: "The search has converged.",
    Status.STEP_LIMIT: (
        "The search reached its step limit. Raise max_steps, or start closer. If it still does not end, check that the"
        " data determine every parameter."
    ),
    Status.SADDLE: (
        "The search stopped at a saddle: the slope is 0, but moving {name} improves the fit. Start it elsewhere."
    ),
    Status.PLATEAU: (
        "The search stopped on a plateau: the fit does not respond to {name}, alone or together with others. Start it"
        " elsewhere, or hold it by equal bounds. A start very near 0 hides its scale, and 0 itself does not."
    ),
    Status.NO_FINITE_OPTIMUM: (
        "There seems to be no finite optimum: the fit keeps improving as {name} runs off. Bound it, or simplify"
        " the model."
    ),
    Status.EDGE: (
        "The search stopped at the edge of the model's range: a further step in {name} gives no finite value or"
        " derivative, or is not supported. Start elsewhere, or set bounds inside the range."
    ),
    Status.BAD_DATA: (
        "The data are bad{row}, or the model has no value at the start. Check the values, the weights, the bounds and"
        " any scale. Outside jit and vmap, an error names the cause."
    ),
    Status.NO_PROGRESS: (
        "No step improves the fit, though it still has a slope in {name}. The model may be noisy, or have a kink or a"
        " wrong derivative. Try float64, or another start."
    ),
    Status.ILL_CONDITIONED: (
        "The problem is too ill-conditioned for this precision, above all in {name}. Use float64, centre and scale"
        " the data, or cap the largest weights."
    ),
    Status.OUT_OF_RANGE: (
        "The data are valid, but the model has no value at the estimates that they suggest. For averages, that happens"
        " when sigma^2 horizon is well above 2: the changes are too large for the filter."
    ),
}


def message(status: int, culprit: int, names: Sequence[str]) -> str:
    """`culprit` is an index into `names`, or for bad data a row. It is negative if it is not known."""
    name = names[culprit] if 0 <= culprit < len(names) else "a parameter"
    return _MESSAGES[Status(status)].format(name=name, row=f" in row {culprit}" if culprit >= 0 else "")
