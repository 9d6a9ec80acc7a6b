"""A fit outside `jit`. Its search runs in short legs, so that Python can show its progress and hear Ctrl-C."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxexpbm._engine.programs import Effort, eager_jit, limited_to
from jaxexpbm._engine.sharding import in_mesh_of
from jaxexpbm._estimation import optimise
from jaxexpbm._estimation.optimise import Descent, Problem
from jaxexpbm._search import descent, trust_region
from jaxexpbm._search.state import State

_SECONDS_TO_A_LEG = 0.1
_LONGEST_LEG = 1000  # in passes


class _Glance(NamedTuple):
    """All that leaves the device between two legs."""

    is_running: Array
    steps: Array
    value: Array  # in the user's terms


class _Printer:
    """Prints a line for each new step."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._last = -1

    def __call__(self, glance: _Glance) -> None:
        if glance.steps > self._last:
            print(f"step {glance.steps}: {self._label} {glance.value:.10g}", flush=True)
        self._last = int(glance.steps)


def _in_legs(leg: Callable[..., tuple[Any, _Glance]], problem: Problem, state: Any, show: _Printer | None) -> Any:
    """Run a compiled loop to its end. The length of the legs changes nothing in the result."""
    passes = 1
    while True:
        began = time.perf_counter()
        state, glance = leg(problem, state, np.int32(passes))
        glance = jax.device_get(glance)
        if show is None:
            passes = int(np.clip(passes * _SECONDS_TO_A_LEG / (time.perf_counter() - began), 1, _LONGEST_LEG))
        else:
            show(glance)
        if not glance.is_running:
            return state


class Outcome(NamedTuple):
    result: Any
    rows: Array  # as the formula gave them at the result
    met_nan: Array  # among the last trials


class Stepwise:
    """The programs of one fit, for one `Effort`. They take the same steps as `optimise.minimise`.

    Args:
        pose: From the fit's arguments to its problem, and to notes for `report`.
        report: From the problem, its minimum, the notes and its options to the result, and the formula's rows there.
        first: The descent, if there is one.
        effort: The kinds of method that the programs hold.
    """

    def __init__(
        self,
        pose: Callable[..., tuple[Problem, Any]],
        report: Callable[..., tuple[Any, Array]],
        first: Descent | None,
        effort: Effort,
    ) -> None:
        def compiled(function: Callable[..., Any], static: int = 0) -> Callable[..., Any]:
            @functools.wraps(function)
            def in_mesh(*args: Any) -> Any:
                with in_mesh_of(args):
                    return function(*args)

            return eager_jit(limited_to(effort, in_mesh), static)

        def begin(*args: Any) -> tuple[Problem, Any, State, descent.Progress | None]:
            problem, notes = pose(*args)
            return problem, notes, optimise.begin(problem), first and first.begin(problem)

        def descend(problem: Problem, state: descent.Progress, steps: Array) -> tuple[descent.Progress, _Glance]:
            assert first is not None
            state = first.advance(problem, state, steps)
            value = problem.objective.reported(state.point.value)
            return state, _Glance(first.is_running(problem, state), state.steps, value)

        def search(problem: Problem, state: State, passes: Array) -> tuple[State, _Glance]:
            state = optimise.advance(problem, state, passes)
            value = problem.objective.reported(state.best.expansion.value)
            return state, _Glance(trust_region.is_running(state), state.counts.steps, value)

        def finish(options: tuple, problem: Problem, state: State, notes: Any) -> Outcome:
            return Outcome(*report(problem, optimise.minimum_of(problem, state), notes, *options), state.met_nan)

        self._begin, self._finish = compiled(begin), compiled(finish, static=1)
        self._descend, self._search = compiled(descend), compiled(search)

    def __call__(self, *args: Any, progress: bool, options: tuple) -> Outcome:
        problem, notes, state, descending = self._begin(*args)
        show = _Printer(problem.objective.label) if progress else None
        if descending is not None:
            descended = _in_legs(self._descend, problem, descending, show)
            state = trust_region.starting_from(state, descended.best.x, descended.steps)
        return self._finish(options, problem, _in_legs(self._search, problem, state, show), notes)
