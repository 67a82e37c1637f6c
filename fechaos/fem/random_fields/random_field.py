"""A Gaussian random field, as users give it for the initial value."""

from dataclasses import dataclass

from fechaos.fem.random_fields.vecchia import Covariance
from fechaos.fem.types import FieldLike
from fechaos.noise.processes import Noise
from fechaos.support.errors import InputError


@dataclass(frozen=True, eq=False)
class RandomField:
    """A Gaussian `initial` that is independent of the noises. `covariance` is a `Matern` or a function `c(x, y)`.

    In a system, each component gets an independent field with this covariance.

    `mean` is a field. The start takes up to 500 variables, fewer the smoother and longer its covariance is.

    Examples:
        >>> import skfem, fechaos as fc
        >>> start = fc.RandomField(fc.Matern(1.0, 2.5, 2.0), mean=20.0)
        >>> solution = fc.solve(fc.Problem(skfem.MeshLine().refined(3), initial=start), t_end=1.0)
        >>> print(f"{solution.at(0.5).std(0.0):.1f}")
        2.0
    """

    covariance: Covariance
    mean: FieldLike = 0.0

    def __post_init__(self) -> None:
        if not callable(self.covariance):
            hint = " A noise in time goes into fechaos.Term." if isinstance(self.covariance, Noise) else ""
            raise InputError(
                f"covariance must be a fechaos.Matern or a function c(x, y); got {self.covariance!r:.60}.{hint}"
            )
