"""Limited units through a fault of each kind at every bus of the shipped cases."""

from __future__ import annotations

import itertools

import numpy as np
import torch

import diffinv as di
from diffinv.screening.network import stand_ins
from experiments.common import Report, parser
from experiments.scoring import FILTERS, OVERLOAD, SETTLED_IN, as_firmware, droop

_AT, _DURATION, _T_END, _MOST_BUSES = 0.02, 0.1, 3.0, 40


@torch.no_grad()
def row(case: str, filter_: str) -> list[str]:
    network = di.Network.read(case).with_generators(inertia=4.0)
    buses = stand_ins.replaceable(network)
    inverters = stand_ins.inverters_at(network, buses, current_limit_pu=1.0)
    if filter_ == "L":
        sheet = {"rating": inverters.rated_power, "line_voltage": 690, "r_pu": 0.01, "x_pu": 0.15}
        inverters = di.Inverter.from_datasheet(**sheet)
    units = di.Units(buses, inverters, as_firmware(di.CurrentLimiter(droop(inverters)), inverters))
    places = network.buses[:: -(-len(network.buses) // _MOST_BUSES)]
    faults = di.Fault(places[:, None], _AT, _DURATION, 0.02, np.array(["abc", "bc", "a", "bcg"]))
    early = network.simulate(units, _AT + _DURATION, save_every=2, events=faults)
    load = early.current.norm(dim=-1) / early.i_max[..., None]
    run = network.simulate(units, _T_END, save_every=None, events=faults)
    overloaded = run.verdict.broken["overload time"]
    return [
        *(case, filter_, f"{len(buses)}", f"{4 * len(places)}", f"{run.peak_current.max():.3f}"),
        f"{load[..., early.t > _AT + SETTLED_IN].max():.3f}",
        *(
            f"{x.any(-1).sum()}"
            for x in (overloaded, run.pole_slips > 0, run.settling_time.isinf())
        ),
    ]


def main(argv: list[str] | None = None) -> None:
    report = Report(parser(__doc__).parse_args(argv).out, "network_faults")
    rows = itertools.starmap(row, itertools.product(("ieee14", "ieee39", "ieee118"), FILTERS))
    header = ["case", "filter", "units", "faults", "worst peak", "from 40 ms in"]
    counts = [f"over 5 ms above {OVERLOAD}", "slipped", "not back by 3 s"]
    report.table("Limited units in faults", header + counts, rows)


if __name__ == "__main__":
    main()
