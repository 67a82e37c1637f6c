"""A figure that a notebook shows once. This module needs Matplotlib."""

import io

from matplotlib import pyplot
from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """A notebook shows a cell's value, and then all open figures. So this one closes when it is shown as a value."""

    def _ipython_display_(self) -> None:
        from IPython.display import Image, display

        picture = io.BytesIO()
        self.savefig(picture, format="png")
        pyplot.close(self)
        display(Image(picture.getvalue()))


def notebook_figure(**options: object) -> Figure:
    """An interactive backend shows its figures in its own way."""
    return pyplot.figure(FigureClass=NotebookFigure if "inline" in pyplot.get_backend() else Figure, **options)
