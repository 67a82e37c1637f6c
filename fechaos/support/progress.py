"""The progress bar."""

import sys
import time
from typing import Self

from fechaos.support.errors import InputError
from fechaos.support.notebook import in_notebook

_FIRST_STAGE = "Setting up"
_REDRAW_SECONDS = 0.2  # A notebook's server drops messages that come too fast.
_BAR_WIDTH = 40


def _at_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


class _TerminalBar:
    def __init__(self) -> None:
        from rich import console, progress

        self._bar = progress.Progress(
            console=console.Console(stderr=True), transient=_at_terminal(), redirect_stdout=False, redirect_stderr=False
        )
        self._task = self._bar.add_task(_FIRST_STAGE, total=None)
        self._bar.start()

    def stage(self, name: str, total: int) -> None:
        self._bar.reset(self._task, description=name, total=total)

    def tick(self) -> None:
        self._bar.advance(self._task)

    def stop(self) -> None:
        self._bar.stop()


class _NotebookBar:
    """A line of text that is replaced in place. Rich's own bar would need ipywidgets."""

    def __init__(self) -> None:
        from IPython.display import DisplayHandle

        self._line = DisplayHandle()
        self._line.display({"text/plain": _FIRST_STAGE}, raw=True)
        self._name, self._total, self._done, self._drawn = _FIRST_STAGE, 0, 0, 0.0

    def stage(self, name: str, total: int) -> None:
        self._name, self._total, self._done = name, total, 0
        self._draw()

    def tick(self) -> None:
        self._done += 1
        if time.monotonic() - self._drawn > _REDRAW_SECONDS:
            self._draw()

    def stop(self) -> None:
        self._line.update({"text/plain": ""}, raw=True)

    def _draw(self) -> None:
        share = min(self._done / max(self._total, 1), 1.0)
        bar = ("█" * round(share * _BAR_WIDTH)).ljust(_BAR_WIDTH, "░")
        self._line.update({"text/plain": f"{self._name} {bar} {share:.0%}"}, raw=True)
        self._drawn = time.monotonic()


class Progress:
    """One bar, on standard error or in a notebook, reused for each stage. `wanted=None` shows it to a person only."""

    def __init__(self, wanted: bool | None = False) -> None:
        if wanted not in (None, True, False):
            raise InputError(f"progress must be None, True or False; got {wanted!r}.")
        self._shown = (in_notebook() or _at_terminal()) if wanted is None else bool(wanted)
        self._bar: _TerminalBar | _NotebookBar | None = None

    def __enter__(self) -> Self:
        if self._shown:
            self._bar = _NotebookBar() if in_notebook() else _TerminalBar()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def stage(self, name: str, total: int) -> None:
        if self._bar is not None:
            self._bar.stage(name, total)

    def tick(self) -> None:
        if self._bar is not None:
            self._bar.tick()
