"""What all the pictures share: colours, labels and axes."""

from collections.abc import Mapping, Sequence
from typing import Any

try:
    from matplotlib import pyplot, ticker
    from matplotlib.transforms import ScaledTranslation
except ImportError:
    raise ImportError("torchbss.plot needs matplotlib: install the 'plot' extra") from None

Units = Mapping[str, str] | None
BLUE, RED, GREY = "#2166ac", "#b2182b", "#8c8c8c"
SIZE = 5.2, 4.3  # of a single picture, in inches


def axes_of(ax: Any) -> Any:
    return pyplot.subplots(figsize=SIZE, layout="constrained")[1] if ax is None else ax


def labelled(name: str, units: Units) -> str:
    text = f"{name} ({units[name]})" if units and name in units else name
    return text.replace("$", r"\$")


def tidy(ax: Any, xlabel: str, ylabel: str, title: str) -> Any:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_title(title, loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    for axis, scale in ((ax.xaxis, ax.get_xscale()), (ax.yaxis, ax.get_yscale())):
        if scale == "linear" and isinstance(axis.get_major_formatter(), ticker.ScalarFormatter):
            axis.get_major_formatter().set_powerlimits((-3, 4))
            axis.get_major_locator().set_params(nbins=6)
    if count := len(ax.get_legend_handles_labels()[0]):
        # Under the axis label, where it hides nothing.
        below = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        ax.legend(**place, ncols=min(count, 3), fontsize="small", frameon=False, columnspacing=1)
    return ax


def bars(ax: Any, names: Sequence[str], shares: Sequence[float], label: str, title: str) -> Any:
    """The first at the top."""
    drawn = ax.barh([labelled(name, None) for name in names[::-1]], shares[::-1], 0.6, color=BLUE)
    ax.bar_label(drawn, [f"{share:.0%}" for share in shares[::-1]], padding=3, fontsize="small")
    ax.margins(x=0.12)
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    return tidy(ax, label, "", title)
