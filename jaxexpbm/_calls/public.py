"""The decorator of public functions. It reads the arguments, checks them, and runs a compiled program."""

import functools
import inspect
import math
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar

from jaxexpbm._calls.arguments import read
from jaxexpbm._calls.dispatch import SMALL, Elementwise, LawOf
from jaxexpbm._calls.fetching import fetched
from jaxexpbm._calls.padding import with_padded_terms
from jaxexpbm._calls.staging import Staged, entry_point
from jaxexpbm._calls.terms import Arguments, by_members, on_aligned
from jaxexpbm._calls.times import as_checked, as_computed
from jaxexpbm._engine import isolation
from jaxexpbm._engine.programs import is_readable, primals

P = ParamSpec("P")
R = TypeVar("R")
Rewrite = Callable[[Arguments], Arguments]

_NUMBERS = {float, bool}
_SIZES = {"x", "t", "scale"}  # the arguments that may have any magnitude


def _binder(function: Callable[..., Any], per_term: Collection[str]) -> Callable[[tuple, Arguments], Arguments]:
    """From a call to its arguments by name, read. One that may be None, and is, stays None."""
    signature = inspect.signature(function)
    defaults = {name: parameter.default for name, parameter in signature.parameters.items()}

    @functools.cache
    def positional_names(count: int, keywords: tuple[str, ...]) -> list[str]:
        signature.bind(*range(count), **dict.fromkeys(keywords))  # raises as the function would
        return list(defaults)[:count]

    def bind(args: tuple, kwargs: Arguments) -> Arguments:
        values = defaults | dict(zip(positional_names(len(args), tuple(kwargs)), args, strict=True)) | kwargs
        if _NUMBERS.issuperset(type(v) for name, v in values.items() if v is not defaults[name]):
            return values
        given = {name: v for name, v in values.items() if v is not None or defaults[name] is not None}
        return values | read(per_term, **given)

    return bind


def _by_points(function: Callable[..., R]) -> Callable[..., R]:
    """`isolation.pointwise`, for arguments by name."""

    @functools.wraps(function)
    def call(**arguments: Any) -> R:
        names = list(arguments)  # the rule outlives this trace, so it must hold no value
        sizes = [i for i, name in enumerate(names) if name in _SIZES]
        by_position = isolation.pointwise(lambda *v: function(**dict(zip(names, v, strict=True))), sizes)
        return by_position(*arguments.values())

    return call


def public(
    check: Callable[[Arguments], Rewrite | None] = lambda _: None,
    *,
    per_term: Collection[str] = (),
    amounts: str | None = None,
    points: Collection[str] = (),
    times: Collection[str] = (),
    shares: bool = False,
    law_of: LawOf | None = None,
    explain: Callable[[Arguments, Any], None] | None = None,
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Make a function of arrays public.

    Args:
        check: Raises or warns for bad arguments. It may return a function that rewrites them under `jit`, to use
            what only Python can see. Each such function gets a program of its own.
        per_term: The arguments whose last axis runs over terms; see `labels.own_axes`. The function then receives all
            of them `aligned`. Without any it is elementwise, and receives NaN for None.
        amounts: The one of those in which a 0 drops a term. With it, the terms are padded outside `jit`.
        points: With `per_term`, the arguments that do not change the law of the sum, such as a strike.
        times: The arguments that are times from now. Within rounding of 0 they are 0, for the check too.
        shares: Whether it is fastest on a large batch in its first argument, with scalars for the others.
        law_of: From some of the arguments, by name, to t and m. It is for a function with a polynomial for everyday
            points, which must use it too.
        explain: Takes the arguments and a result that Python can see, and warns of NaNs that no check could foresee.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        bind = _binder(function, per_term)

        @functools.cache
        def program(rewrite: Rewrite | None) -> Callable[[Arguments], R]:
            @functools.wraps(function)
            def body(**arguments: Any) -> R:
                arguments = as_computed(arguments, times, per_term)
                return function(**(rewrite(arguments) if rewrite else arguments))  # type: ignore[call-arg]

            if per_term:
                return Staged(functools.partial(on_aligned, by_members(body, per_term, points), per_term))
            return Elementwise(_by_points(body), shares, law_of)

        @functools.wraps(function)
        @entry_point
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            arguments = bind(args, kwargs)
            largest_copy = math.inf if per_term else SMALL
            seen = as_checked(fetched(primals(arguments), largest_copy), times, per_term)
            checked = program(check(seen))
            result = checked(with_padded_terms(arguments, per_term, amounts) if amounts else arguments)
            if explain is not None and is_readable(value := primals(result)):
                explain(seen, fetched({"result": value}, SMALL)["result"])
            return result

        return call

    return decorate
