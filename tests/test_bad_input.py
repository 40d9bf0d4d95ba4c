import numpy as np
import pytest
import torch

import diffinv as di
from tests.circuit import I_MAX, E, L, R, tensor

NAN = float("nan")
INVERTER = di.Inverter(R, L, E, I_MAX)
STEP = di.Step("PQ", (0, 0), (500, 0))


def simulate(inverter=INVERTER, controller=None, step=STEP, **options):
    return di.simulate(inverter, controller or di.PQDroop(), step, **({"t_end": 0.01} | options))


def tune(**options):
    return di.tune(INVERTER, di.PQDroop(), STEP, 0.01, **options)


CASES = [
    (
        lambda: di.Inverter(R, [L, -L], E, I_MAX),
        "L must be positive, in henries; got -0.0015 at batch index 1",
    ),
    (
        lambda: di.Inverter(tensor([[1, 1], [1, NAN]]), L, E, I_MAX),
        r"R must be finite.*index \(1, 1\)",
    ),
    (
        lambda: di.Inverter(R, L, 0, I_MAX),
        "E must be positive, in volts RMS, line to neutral; got 0",
    ),
    (lambda: di.Inverter(R, L, E, "3 A"), "i_max must be a real number"),
    (lambda: di.Inverter(R, L, E, I_MAX, np.inf), "frequency must be finite"),
    (lambda: di.Inverter(np.ones(2), np.ones(3), E, I_MAX), r"R \(2,\), L \(3,\)"),
    (lambda: di.LCLInverter(0.4, L, 0, 0.9, L, E, I_MAX), "C must be positive, in farads"),
    (lambda: di.Step("PV", (0, 0), (0, 0)), "Did you mean 'PV2'"),
    (lambda: di.Step("PQ", (0, 0), (1, 2, 3)), r"after must have shape \(..., 2\)"),
    (lambda: di.Step("PQ", (0, 0), [[0, 0], [0, NAN]]), r"after \(Q\) must be finite.*index 1"),
    (lambda: di.Step("PQ", (0, 0), [tensor([1, 2]), tensor([3, 4])]), "two rows or two columns"),
    (lambda: di.Step("PQ", (0, 0), (0, 0), at=-1), "at must be zero or positive, in seconds"),
    (lambda: di.Step("PQ", (0, 0), (0, 0), weights=(1, 0)), r"weights \(Q\) must be positive"),
    (lambda: di.Step("PQ", (0, 0), (0, 0), project="no"), "project must be True or False"),
    (lambda: di.Schedule("PQ", [(0, 0)] * 3, [0.1]), "3 setpoints and 1 times"),
    (
        lambda: di.Schedule("PQ", [(0, 0)] * 3, [0.2, np.array([0.3, 0.1])]),
        "must not decrease.*index 1",
    ),
    (lambda: di.PQDroop(m_p=-1), r"m_p must be positive, in rad/\(s·W\)"),
    (lambda: di.SafetyFilter(di.PQDroop), "Call it to make one"),
    (lambda: di.SafetyFilter(di.PQDroop(), margin=5), "not a percentage"),
    (lambda: di.Grid.sag(60, 0.1), "not in volts"),
    (lambda: di.Grid.recorded([0, 1, 1], [1, 1, 1], [0, 0, 0]), "sample 2 does not"),
    (lambda: simulate(controller=di.PV2Droop()), "PV2Droop tracks mode PV2; got a step in mode PQ"),
    (lambda: simulate(controller=di.SafetyFilter(di.PV2Droop())), "tracks mode PV2"),
    (
        lambda: simulate(di.Inverter(np.ones(2), L, E, 1), di.PQDroop(np.ones(3))),
        r"controller.m_p \(3,\)",
    ),
    (
        lambda: simulate(di.Inverter(R, [L, 1e-6], E, 1)),
        "dt = 0.0001 s is too long for the plant at batch index 1",
    ),
    (lambda: simulate(di.LCLInverter(0.4, L, 1e-6, 0.9, 2e-3, E, 1)), "needs dt ≤ 4.3e-05 s"),
    (
        lambda: simulate(grid=di.Grid.impedance_change(L=-0.99 * L, at=0.001)),
        "too long for the plant",
    ),
    (
        lambda: simulate(grid=di.Grid.impedance_change(R=[0, -1], at=0.001)),
        "leaves R = -0.2 ohms at batch index 1",
    ),
    (lambda: simulate(plant=di.Inverter(R, L, E, I_MAX, 50)), "plant.frequency must equal"),
    (lambda: simulate(di.Inverter(np.ones(10**5), L, E, 1), t_end=1e3), "GB of memory.*save_every"),
    (lambda: simulate(t_end=1e9), "at most 1e.09 steps"),
    (lambda: simulate(dt=0), "dt must be positive"),
    (lambda: simulate(t_end=[1, 2]), "t_end must be one plain number"),
    (lambda: simulate(save_every=0.5), "save_every must be a whole number"),
    (lambda: simulate(engine="fuzed"), "Did you mean 'fused'"),
    (lambda: simulate(rtol=1e-6, solver="rk4"), "adaptive solver"),
    (lambda: simulate(di.Inverter(torch.ones(1), L, E, 1), rtol=1e-9), "need float64"),
    (
        lambda: simulate(di.Inverter(torch.ones(2), torch.ones(2, device="meta"), E, 1)),
        "share a device",
    ),
    (lambda: simulate(step=(500, 0)), "step must be a diffinv.Step"),
    (lambda: simulate(inverter=None), "inverter must be a diffinv.Inverter"),
    (lambda: simulate(grid=[di.Grid()]), "Combine events with"),
    (lambda: tune(bounds={"mp": (1, 2)}), "Did you mean 'm_p'"),
    (lambda: tune(bounds={"m_p": (0, 2)}), "lower bound of m_p must be positive"),
    (lambda: tune(bounds={"m_p": (3, 2)}), "above its upper bound"),
    (lambda: tune(bounds={}), "nothing to tune"),
    (lambda: tune(peak_limit=NAN), "peak_limit must be finite"),
    (lambda: tune(risk="cvr"), "Did you mean 'cvar'"),
    (lambda: tune(loss=lambda run: run.p), "one value for each scenario"),
    (lambda: tune(batches=iter([])), "batches ran out"),
    (lambda: tune(distributed=True), "initialised process group"),
    (lambda: tune(resume={"version": 0}), "different tuning"),
    (
        lambda: di.ride_through(INVERTER, di.PQDroop(), (0, 0), category="I"),
        "category must be one of II, III",
    ),
    (lambda: di.ClosedLoop(INVERTER, di.OnlineGradient(), STEP), "is sampled"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message[:30] for _, message in CASES])
def test_the_error_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_values_that_change_after_construction_are_checked_again():
    inductance, controller = tensor([L, L]), di.PQDroop()
    inverter = di.Inverter(R, inductance, E, I_MAX)
    inductance[1] = -L
    with pytest.raises(ValueError, match=r"L must be positive.*index 1"):
        simulate(inverter)
    controller.m_q.data.fill_(NAN)
    with pytest.raises(ValueError, match="m_q must be finite"):
        simulate(controller=controller)
