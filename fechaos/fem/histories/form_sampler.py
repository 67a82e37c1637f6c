"""The history of a user's form that reads w.t. Its entries cell by cell play the part of a field's values."""

from collections.abc import Callable
from dataclasses import replace

import skfem
from skfem.assembly.form.coo_data import COOData

from fechaos.fem.histories.history import History
from fechaos.fem.histories.scan import Sampler, ordinary_time, scanned_history
from fechaos.linalg.costs import form_seconds
from fechaos.support.types import Array


class _FormSampler(Sampler):
    def __init__(self, name: str, entries: Callable[[float], COOData], count: int, basis: skfem.AbstractBasis) -> None:
        self.name = name
        self.components = 1
        self.points = count
        self._entries = entries
        self.watch_all(form_seconds(count / basis.nelems, basis.dx.size))

    def whole(self, t: float) -> Array:
        return self._entries(t).data


def form_history(
    name: str, entries: Callable[[float], COOData], basis: skfem.AbstractBasis, saved_times: Array, t_end: float
) -> History:
    """`entries(t)` gives the form's checked entries, before they are added up."""
    layout = entries(ordinary_time(t_end))
    history = scanned_history(_FormSampler(name, entries, len(layout.data), basis), saved_times, t_end)
    return history.mapped(lambda data: replace(layout, data=data.copy()).todefault())
