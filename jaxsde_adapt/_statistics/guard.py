"""The one shape of a guard: what the bound assumes, how that is checked, and what follows if not.

A guard is a function. Its docstring says how it checks, and its keyword defaults are its
thresholds. The tests switch each one off, and show an input that then comes out wrong.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Finding = TypeVar("Finding")


@dataclasses.dataclass
class Guard(Generic[Arguments, Finding]):
    assumes: str
    check: Callable[Arguments, Finding]
    on_failure: str

    def __call__(self, *inputs: Arguments.args, **thresholds: Arguments.kwargs) -> Finding:
        return self.check(*inputs, **thresholds)


GUARDS: dict[str, Guard[..., Any]] = {}


def guard(
    *, assumes: str, on_failure: str
) -> Callable[[Callable[Arguments, Finding]], Guard[Arguments, Finding]]:
    def register(check: Callable[Arguments, Finding]) -> Guard[Arguments, Finding]:
        GUARDS[check.__name__] = made = Guard(assumes, check, on_failure)
        return made

    return register
