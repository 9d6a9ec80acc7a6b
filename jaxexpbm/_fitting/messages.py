"""What each status of a fit means, and what to try."""

from collections.abc import Sequence

from jaxexpbm._search.status import Status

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
        " elsewhere, or hold it by equal bounds."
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
        "The problem is too ill-conditioned for this precision, above all in {name}. Use float64, or centre and scale"
        " the data."
    ),
}


def message(status: int, culprit: int, names: Sequence[str]) -> str:
    """`culprit` is an index into `names`, or for bad data a row. It is negative if it is not known."""
    name = names[culprit] if 0 <= culprit < len(names) else "a parameter"
    return _MESSAGES[Status(status)].format(name=name, row=f" in row {culprit}" if culprit >= 0 else "")
