"""Makes the solvers take another method, or another route for their fields, than they would choose."""

from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

from fechaos.discrete import plan


@contextmanager
def planned(method=None, routes=None):
    def choose(facts, call):
        chosen = usual(facts, call)
        return replace(chosen, method=method or chosen.method, routes=routes or chosen.routes)

    usual = plan.choose
    with mock.patch.object(plan, "choose", choose):
        yield
