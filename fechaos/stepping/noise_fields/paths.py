"""Sample paths of a `FieldSystem` through all saved times."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fechaos.linalg import costs
from fechaos.stepping.noise_fields.stepped import column_seconds, panel_width
from fechaos.stepping.noise_fields.system import FieldSystem
from fechaos.support.types import Array

_STEPS_AT_ONCE = 16  # whose loads come from one matrix product, so that the fields are read less often

#: Independent values of mean 0 and variance 1, in a given shape.
Draw = Callable[[tuple[int, int]], Array]


def random_signs(generator: np.random.Generator) -> Draw:
    """They give the covariance of normal values, and are drawn several times faster."""

    def draw(shape: tuple[int, int]) -> Array:
        count = shape[0] * shape[1]
        bits = np.unpackbits(np.frombuffer(generator.bytes(count // 8 + 1), np.uint8), count=count)
        return (2 * bits.view(np.int8) - 1).astype(float).reshape(shape)

    return draw


def normals_by_path(generator: np.random.Generator) -> Draw:
    """Each draw has a stream of its own and fills column after column, so that no column depends on their number."""
    return lambda shape: np.ascontiguousarray(generator.spawn(1)[0].standard_normal(shape[::-1]).T)


@dataclass(frozen=True, eq=False)
class FieldPaths:
    """Saved time j comes after `ends[j]` steps. The unknowns are the degrees of freedom `order`.

    The increments in time have the covariance time_rootᵀ time_root. None stands for white noise.
    """

    field: FieldSystem
    time_root: Array | None
    ends: Array
    order: Array

    @property
    def at_once(self) -> int:
        """How many paths to step together."""
        field = self.field
        held = field.width if self.time_root is None else len(self.time_root) * field.size * len(field.factors)
        return panel_width(field.size, held)

    @property
    def seconds(self) -> float:
        """Roughly what one path costs."""
        return len(self.field.lengths) * (column_seconds(self.field) + costs.SIGN_SECONDS * self.field.width)

    def with_new_factors(self) -> "FieldPaths":
        return replace(self, field=replace(self.field, system=self.field.system.with_new_factors()))

    def states(self, draw: Draw, count: int) -> Iterator[Array]:
        """`count` paths as columns, at one saved time after another from the first after 0."""
        ends = set(self.ends.tolist())
        for steps, state in enumerate(self.field.forward(self._loads(draw, count)), 1):
            if steps in ends:
                yield state

    def _loads(self, draw: Draw, count: int) -> Iterator[Array]:
        field = self.field
        if self.time_root is None:
            for step, length in enumerate(field.lengths):
                yield np.sqrt(length) * field.load(step, draw((field.width, count)))
            return
        # Each variable in time has a field of its own, which acts in every step.
        fields = np.empty((len(self.time_root), len(field.factors), field.size, count))
        for loads in fields:
            values = field.values(draw((field.width, count)))
            loads[:] = [factor @ values for factor in field.factors]
        flat = fields.reshape(-1, field.size * count)
        for first in range(0, len(field.lengths), _STEPS_AT_ONCE):
            part = slice(first, first + _STEPS_AT_ONCE)
            weights = self.time_root.T[part, :, None] * field.factor_weights[part, None, :]
            yield from (weights.reshape(len(weights), -1) @ flat).reshape(-1, field.size, count)
