"""Plots. Each draws on `ax`, or on a new figure, and returns the axis.

Calls on one axis add to it. Series differ in dashes or markers as well as in colour, so they can
be told apart in grey and by the colour-blind.
"""

from diffinv.plot.network import buses, frequency, units
from diffinv.plot.regions import disc, region
from diffinv.plot.runs import acceptance, band, current, history, path, phases

__all__ = [
    "acceptance",
    "band",
    "buses",
    "current",
    "disc",
    "frequency",
    "history",
    "path",
    "phases",
    "region",
    "units",
]
