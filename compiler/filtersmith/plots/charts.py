"""Draws the charts of a certificate."""

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING

from filtersmith.design.chart import Chart
from filtersmith.plots.figures import label, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(charts: Sequence[Chart]) -> "Figure":
    figure, all_axes = panels(len(charts))
    for chart, axes in zip(charts, all_axes, strict=True):
        for name, values in chart.curves.items():
            axes.plot(chart.x, values, label=label(name))
        for (name, level), dashes in zip(chart.levels.items(), cycle(["--", ":", "-."])):
            axes.axhline(level, color="0.25", linestyle=dashes, linewidth=1, label=label(name))
        axes.set(xlabel=label(chart.x_label), ylabel=label(chart.y_label))
        axes.set_title(label(chart.title), loc="left")
        axes.set_yscale("log" if chart.logarithmic else "linear")
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure
