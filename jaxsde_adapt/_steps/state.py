"""What a path carries from step to step."""

from typing import Any, NamedTuple

from .._model.flat import Scalar, Vector
from .._observables.flat import Memory
from .._observables.snapshots import Dated


class State(NamedTuple):
    """Everything that a step changes. The dual has the same fields."""

    x: Vector
    memory: Memory
    fault: Scalar | None
    """The number of the first of the equation's `faults`, from 1; `None` if it can have none."""
    own: dict[str, Any]
    """The floats that each wrapper of the stepper keeps, under its name."""

    def keeping(self, **own: Any) -> "State":
        return self._replace(own=self.own | own)


class End(NamedTuple):
    """All that the value of a path is computed from."""

    state: State
    dated: Dated
