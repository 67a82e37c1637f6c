"""What users may give for each argument of a problem."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
import skfem
from numpy.typing import ArrayLike

from fechaos.support.types import Array

# The keys of a Mapping are invariant, so `str | int` would refuse a dict[str, float].
FieldValue: TypeAlias = "float | np.number | np.bool_ | Array | Sequence[FieldValue]"
FieldLike: TypeAlias = "FieldValue | Callable[..., FieldValue] | Sequence[FieldLike] | Mapping[Any, FieldLike]"
FormLike: TypeAlias = (
    skfem.assembly.Form | tuple[skfem.assembly.Form, skfem.AbstractBasis] | Mapping[Any, skfem.assembly.Form]
)
OperatorLike: TypeAlias = FormLike | sp.spmatrix | sp.sparray | Array
RobinLike: TypeAlias = "Sequence[FieldLike] | Mapping[Any, Sequence[FieldLike]]"  # pairs (h, ambient)
Covariance: TypeAlias = Callable[[Array, Array], ArrayLike]  # c(x, y) in space
