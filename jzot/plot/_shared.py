"""The axes, legend, colours and checks that all pictures share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jzot._arguments.labels import subscript
from jzot._problem import Problem

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

MOST_CELLS = 100
LIGHT_BLUE, BLUE, RED, ORANGE, GREEN = "#8db8dc", "#2b6ca3", "#d9594c", "#f5a623", "#2e8b57"
_LEGEND_COLUMNS, _MOST_LABELS = 4, 20


def axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jzot.plot needs matplotlib. Install it, or jzot with the `plot` extra.") from error
    return pyplot.subplots(layout="constrained")[1]


def legend_above(ax: "Axes", handles: "Sequence[Artist] | None" = None) -> None:
    """A legend between the data and any title, so that it covers neither."""
    from matplotlib import transforms

    legend = ax.legend(
        handles=handles,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=_LEGEND_COLUMNS,
        fontsize="small",
        frameon=False,
        borderaxespad=0,
        columnspacing=1.2,
        handletextpad=0.5,
    )
    # A title makes way for inset axes but not for a legend, so empty ones stand behind it.
    inches_above = ax.figure.dpi_scale_trans + transforms.ScaledTranslation(0, 1, ax.transAxes)  # type: ignore[arg-type]
    place = transforms.blended_transform_factory(ax.transAxes, inches_above)
    ax.inset_axes((0, 0, 1, legend.get_window_extent().height / ax.figure.dpi), transform=place).set_axis_off()


def label_ticks(axis: "Axis", problem: Problem, side: str) -> None:
    """Write the labels of the sources or targets along an axis, if they have labels and are few."""
    if (size := len(getattr(problem, side))) <= _MOST_LABELS:
        labels = [subscript(problem, **{side: index}).strip("'\"") for index in range(size)]
        if labels != list(map(str, range(size))):
            crowded = axis is axis.axes.xaxis and size * max(map(len, labels)) > 40
            axis.set_ticks(range(size), labels, rotation=90 * crowded, parse_math=False)
