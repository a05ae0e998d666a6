"""One look for all plots: a method has the same colour and marker wherever it appears."""

import matplotlib.pyplot as plt
from matplotlib import ticker

# krptt's colours are Okabe and Ito's, which stay apart for colour-blind readers.
STYLES = {
    "krptt auto": ("#0072B2", "o"),
    "krptt KRP(oversample=0)": ("#56B4E9", "o"),
    "krptt svd": ("#009E73", "s"),
    "krptt rand-orth": ("#CC79A7", "^"),
    "krptt orth-rand": ("#E69F00", "v"),
    "krptt PublishedKRP": ("#D55E00", "D"),
    "NumPy KRP": ("#8C510A", "d"),
    "NumPy classical": ("#777777", "x"),
}


def style(method):
    colour, marker = STYLES[method]
    return {"color": colour, "marker": marker, "markersize": 4.5, "label": method}


def new_figure(columns, size, **options):
    plt.switch_backend("agg")
    with plt.rc_context({"axes.grid": True, "grid.alpha": 0.3, "axes.axisbelow": True}):
        return plt.subplots(1, columns, figsize=size, layout="constrained", **options)


def label_at(axis, values=None):
    """Plain numbers on a logarithmic axis: at `values`, or else at 1, 2 and 5 of each decade."""
    locator = ticker.LogLocator(subs=(1, 2, 5)) if values is None else ticker.FixedLocator(values)
    axis.set_major_locator(locator)
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())
