"""What all figures share: the colours, the class `Picture`, titles, captions and time axes.

The other modules of `views.plots` build on these, so that all figures look alike.
"""

import io
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from sdpd_dask.base.errors import one_line
from sdpd_dask.views.words import time_name

#: Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN = "#0072b2", "#e69f00", "#009e73"
RED, PINK, SKY = "#d55e00", "#cc79a7", "#56b4e9"
GREY = "#59616c"
DPI = 130


def plain(text: object, most: int = 200) -> str:
    """Text that is safe to draw. Matplotlib would read what lies between $ signs as a formula."""
    return one_line(str(text))[:most].replace("$", r"\$")


def _even_lines(text: str, letters: int) -> list[str]:
    """Wrap text into lines of similar length, so that no word stands alone on the last."""
    count = max(1, len(textwrap.wrap(text, letters)))
    return textwrap.wrap(text, min(letters, len(text) // count + 15))


class Picture(Figure):
    """A Figure that pyplot does not keep, so that a job may make any number of them."""

    @classmethod
    def sized(cls, width: float, height: float) -> "Picture":
        return cls((width, height), DPI, layout="compressed", facecolor="white")

    def captioned(self, title: str | None, notes: list[str]) -> "Picture":
        """Add a title above, and below it some sentences on how to read the figure."""
        width, height = self.get_size_inches()
        heading = _even_lines(plain(title, 300), int(9.5 * width)) if title else []
        lines = _even_lines(plain(" ".join(dict.fromkeys(notes)), 900), int(14.5 * width))
        if heading:
            self.suptitle("\n".join(heading), size=12, weight="bold")
        if lines:
            self.supxlabel("\n".join(lines), size=8.5, color=GREY)
        self.set_size_inches(width, height + 0.24 * len(heading) + 0.17 * len(lines))
        return self

    def encoded(self, kind: str, **options: Any) -> bytes:
        self.savefig(file := io.BytesIO(), format=kind, **options)
        return file.getvalue()

    def _repr_png_(self) -> bytes:
        return self.encoded("png", dpi=100)

    def show(self, warn: bool = True) -> None:
        """Open the figure in a window."""
        from matplotlib import pyplot

        pyplot.figure(self)
        pyplot.show()


def chart(figure: Figure, place: Any, title: str) -> Any:
    """Axes for lines or bars."""
    axes = figure.add_subplot(place)
    entitle(axes, title)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8.5)
    axes.xaxis.get_offset_text().set_fontsize(8.5)
    axes.grid(alpha=0.25, linewidth=0.6)
    return axes


def entitle(axes: Any, title: str, letters: int = 70) -> None:
    axes.set_title(textwrap.fill(plain(title), letters), loc="left", size=10)


def time_axis(axes: Any, labels: pd.Index) -> np.ndarray:
    """Set up a time axis, and return the x of each label. For model calendars it is an index."""
    if isinstance(labels, pd.DatetimeIndex):
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        return labels.tz_localize(None).to_numpy()
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    if labels.dtype.kind in "iuf":
        return labels.to_numpy()

    def name(k: float, _: object) -> str:
        label = labels[int(k)] if 0 <= k < len(labels) else ""
        return plain(time_name(label), 16)

    axes.xaxis.set_major_formatter(FuncFormatter(name))
    return np.arange(len(labels))
