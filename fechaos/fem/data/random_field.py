"""A Gaussian random field, as users give it for the initial value."""

from dataclasses import dataclass
from typing import Literal

from fechaos.fem.data.types import Covariance, FieldLike
from fechaos.noise.processes import Noise
from fechaos.support.errors import InputError


@dataclass(frozen=True, eq=False)
class RandomField:
    """A Gaussian `initial` that is independent of the noises. `mean` is a field.

    `covariance` is a `Matern`, a function `c(x, y)`, or "white". Under "white", the integral of u over a region has
    that region's size as its variance. In a system, each component gets an independent field.

    Examples:
        >>> import skfem, fechaos as fc
        >>> start = fc.RandomField(fc.Matern(1.0, 2.5, 2.0), mean=20.0)
        >>> solution = fc.solve(fc.Problem(skfem.MeshLine().refined(3), initial=start), t_end=1.0)
        >>> print(f"{solution.at(0.5).std(0.0):.1f}")
        2.0
    """

    covariance: Covariance | Literal["white"]
    mean: FieldLike = 0.0

    def __post_init__(self) -> None:
        if not callable(self.covariance) and not (isinstance(self.covariance, str) and self.covariance == "white"):
            hint = " A noise in time goes into fechaos.Term." if isinstance(self.covariance, Noise) else ""
            raise InputError(
                f'covariance must be a fechaos.Matern, a function c(x, y) or "white"; '
                f"got {self.covariance!r:.60}.{hint}"
            )
