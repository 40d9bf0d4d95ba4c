"""Random closed loops on both engines, in values and gradients. For a long run:

python -m tests.simulation.loops MINUTES [FIRST_SEED]
"""

import collections
import itertools
import random
import sys
import time
import warnings

import numpy as np
import torch
from torch import nn
from torch.nn import functional

import diffinv as di
from tests import real
from tests.circuit import tensor

SCENARIOS = 3
STOCK = [
    lambda inverter: di.PQDroop.from_percent(inverter, 1, 5, omega_c=100),
    lambda _: di.VirtualSynchronousMachine(),
    lambda _: di.DVOC(),
    lambda _: di.GridFollowing(),
    lambda _: di.VoltageFeedback(300),
    lambda _: di.REGFM_A1(),
]
LAWS = [
    *(torch.tanh, torch.sin, torch.atan, torch.erf, functional.silu, functional.softplus),
    *(functional.gelu, lambda x: x * x.abs(), lambda x: x.clamp(-0.31, 0.23), torch.asinh),
    lambda x: torch.where(x > 0.013, x**3, 2 * x),
    lambda x: torch.stack([x, -x, x * x], -1).softmax(-1)[..., 0],
]


State = collections.namedtuple("State", "delta size memory")


class Drawn(di.Controller):
    """Droop through random laws and a random network, perhaps with a sampled memory."""

    modes = ("PQ",)

    def __init__(self, choice):
        super().__init__()
        self.add_gain("k", np.linspace(2, 5, SCENARIOS), "rad/s per unit")
        self.laws, width = choice.choices(LAWS, k=3), choice.choice([2, 5, 24])
        norm = [nn.LayerNorm(width)] * choice.randint(0, 1)
        self.net = nn.Sequential(
            nn.Linear(3, width), *norm, nn.Tanh(), nn.Linear(width, 2)
        ).double()
        self.period = choice.choice([None, 2e-4, 3.5e-4])

    def start(self, signals):
        return State(signals.voltage.angle(), signals.voltage.abs(), 0.1)

    def voltage(self, state, signals):
        return di.Phasor.polar(state.size, state.delta)

    def rates(self, state, signals):
        (p, q), (first, second, _) = signals.error, self.laws
        a, b = self.net(torch.stack([p, q, state.memory], -1)).unbind(-1)
        return State(-self.k * first(p + a), -100 * second(q + b), 0.0)

    def update(self, state, signals):
        return state._replace(memory=self.laws[2](0.5 * state.memory + signals.error[0]))


def _controller(choice, inverter):
    made = Drawn(choice) if choice.random() < 0.5 else choice.choice(STOCK)(inverter)
    period = made.period or choice.choice([1e-4, 1.3e-4])
    wrappers = [
        lambda x: x,
        di.SafetyFilter,
        lambda x: di.VirtualImpedance(x, k=0.3),
        lambda x: di.Firmware(x, period, choice.randint(0, 2), noise=choice.choice([None, 0.01])),
        lambda x: di.Firmware(di.CurrentLimiter(x), period, v_max=1.3 * real.E),
    ]
    return choice.choice(wrappers)(made)


def gaps(seed):
    """What was drawn, and the engines' largest relative gaps in a value and in a gradient."""
    choice = random.Random(seed)
    torch.manual_seed(seed)

    def drawn(low, high):
        return tensor([choice.uniform(low, high) for _ in range(SCENARIOS)], grad=True)

    leaves = scr, p, depth, at, degrees, rate = [
        drawn(*span) for span in ((2, 10), (2e5, 9e5), (0.2, 1.1), (0, 2e-3), (-20, 20), (-50, 50))
    ]
    kind = choice.choice([real.l_filter, real.lcl_filter])
    controller = _controller(choice, kind())
    events = [
        di.Grid.sag(depth, at, choice.choice([None, 1.17e-3]), choice.choice("ABCDEFG")),
        di.Grid.phase_jump(degrees, 1.03e-3),
        di.Grid.frequency_ramp(rate, 4e-4, 1e-3),
        di.Grid.impedance_change(L=1e-4, at=1.5e-3),
    ]
    grid = sum(choice.sample(events, choice.randint(0, 3)), di.Grid())
    step = di.Step("PQ", (4e5, 5e4), (p, -1e5), choice.uniform(0, 1e-3))
    stride, t_end = choice.choice([1, 7, None]), choice.uniform(2e-3, 4e-3)
    leaves += [x for x in controller.parameters() if x.requires_grad]
    results = []
    for engine in ("fused", "torchdiffeq"):
        run = di.simulate(kind(scr=scr), controller, step, t_end, 1e-4, stride, engine, grid=grid)
        values = [run.current / real.I_MAX, run.voltage / real.E, run.peak_current]
        values = [x[run.ok] for x in (*values, run.tracking_error / t_end)]
        loss = sum((x * torch.linspace(1, 2, x.numel()).reshape(x.shape)).sum() for x in values)
        slopes = torch.autograd.grad(loss, leaves, materialize_grads=True)
        scaled = [
            (g * x.detach().abs().max()).flatten() for g, x in zip(slopes, leaves, strict=True)
        ]
        results.append([torch.cat([run.ok, *(x.flatten() for x in values)]), torch.cat(scaled)])
    found = [
        float(((a - b).abs().max() / (1 + b.abs().max())).detach())
        for a, b in zip(*results, strict=True)
    ]
    names = [type(x).__name__ for x in controller.modules() if isinstance(x, di.Controller)]
    return f"{' around '.join(names)}, {kind.__name__}", *found


def agree(value, gradient):
    return value < 1e-8 and gradient < 1e-7


if __name__ == "__main__":
    warnings.simplefilter("ignore", di.SetpointWarning)
    warnings.simplefilter("error", RuntimeWarning)  # as when a kernel fails its first check
    minutes, first = float(sys.argv[1]), int([*sys.argv, 0][2])
    began, failures = time.monotonic(), 0
    for seed in itertools.count(first):
        if time.monotonic() - began > 60 * minutes:
            break
        try:
            what, *found = gaps(seed)
        except Exception as error:
            what, found = repr(error), [np.nan] * 2
        if not agree(*found):
            failures += 1
            print(f"seed {seed}, {what}: {found}", flush=True)
    print(f"{seed - first} loops in {time.process_time():.0f} CPU-seconds: {failures} failures")
    sys.exit(bool(failures))
