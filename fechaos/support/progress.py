"""The progress bar."""

import sys
from typing import Any, Self

from fechaos.support.errors import InputError


def _someone_is_watching() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """One bar on standard error, reused for each stage of a run. `wanted=None` shows it to a person only."""

    def __init__(self, wanted: bool | None = False) -> None:
        if wanted not in (None, True, False):
            raise InputError(f"progress must be None, True or False; got {wanted!r}.")
        self._shown = _someone_is_watching() if wanted is None else bool(wanted)
        self._bar: Any = None

    def __enter__(self) -> Self:
        if self._shown:
            from rich import console, progress

            self._bar = progress.Progress(
                console=console.Console(stderr=True),
                transient=_someone_is_watching(),
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._task = self._bar.add_task("Setting up", total=None)
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def stage(self, name: str, total: int) -> None:
        if self._bar is not None:
            self._bar.reset(self._task, description=name, total=total)

    def tick(self) -> None:
        if self._bar is not None:
            self._bar.advance(self._task)
