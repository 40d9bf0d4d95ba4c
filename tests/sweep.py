"""A small use of every public function, for any dtype and device.

Each takes `T`, which makes its tensors, and returns results that should follow them.
`python -m tests.sweep [WORD ...]` runs them on the stand-in device, and prints what goes wrong.
"""

import functools
import math
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import torch
from matplotlib.figure import Figure

import diffinv as di
from tests import real, stand_in

USES = {}
BRIEF = {"t_end": 4e-4, "engine": "torchdiffeq"}


def use(function):
    USES[function.__name__] = function
    return function


def inverters(T):
    return di.Inverter(T([0.7, 0.9]).requires_grad_(), 1.5e-3, 120.0, 10 / 3)


def lcl(T):
    return di.LCLInverter(T([0.3, 0.4]).requires_grad_(), 1e-3, 1e-5, 0.4, 5e-4, 120.0, 10 / 3)


def step(mode="PQ", **options):
    second = (0, 100) if mode == "PQ" else (14400, 14400)
    return di.Step(mode, (500, second[0]), (1500, second[1]), **options)


def with_slope(value, inverter):
    return [value, *torch.autograd.grad(value.sum(), next(iter(inverter.values().values())))]


def simulated(inverter, controller, setpoints=None, **options):
    run = di.simulate(inverter, controller, setpoints or step(controller.modes[0]), **options)
    return [run.t, run.current, run.peak_current, *with_slope(run.tracking_error, inverter)]


def schedule(inverter):
    return di.GainSchedule(di.PQDroop(), inverter, {"m_p": (1e-3, 1e-2)}, hidden=(2,))


CONTROLLERS = {
    "VoltageFeedback": lambda T: di.VoltageFeedback(T([5.0, 9.0])),
    "PQDroop": lambda T: di.PQDroop.from_percent(inverters(T), 1, [0.4, 0.5]),
    "PV2Droop": lambda T: di.PV2Droop(),
    "VirtualSynchronousMachine": lambda T: di.VirtualSynchronousMachine(),
    "DVOC": lambda T: di.DVOC(),
    "GridFollowing": lambda T: di.GridFollowing(),
    "OnlineGradient": lambda T: di.OnlineGradient(period=2e-4),
    "SafetyFilter": lambda T: di.SafetyFilter(di.PQDroop(), v_max=T(150.0)),
    "VirtualImpedance": lambda T: di.VirtualImpedance(di.PQDroop()),
    "NeuralResidual": lambda T: di.NeuralResidual(di.PQDroop(), hidden=(2,)),
    "NeuralResidual, moved": lambda T: di.NeuralResidual(di.PQDroop(), hidden=(2,)).to(T(0.0)),
    "REGFM_A1": lambda T: di.REGFM_A1(),
    "GainSchedule": lambda T: schedule(inverters(T)),
    "GainSchedule, moved": lambda T: schedule(inverters(T)).to(T(0.0)),
}
for name, make in CONTROLLERS.items():
    USES[name] = lambda T, make=make: simulated(inverters(T), make(T), **BRIEF)


@use
def fused_engine(T):
    run = di.simulate(inverters(T), di.PQDroop(), step(), 0.002)
    assert run.engine == "fused"
    return simulated(inverters(T), di.PQDroop(), t_end=0.002)


@use
def firmware(T):
    inverter, sag = real.l_filter(scr=T([3.0, 5.0]).requires_grad_()), di.Grid.sag(0.3, 0.0, 1, "C")
    limited = di.CurrentLimiter(real.droop())
    sampled = di.Firmware(limited, v_max=1.3 * real.E, noise=T(1e-3), seed=[1, 2])
    parts = inverter, sampled, di.Step("PQ", (9e5, 0), (9e5, 0))
    runs = [di.simulate(*parts, 2e-4, engine=x, grid=sag) for x in ("torchdiffeq", "auto")]
    fields = "current", "terminal_voltage", "phase_currents", "voltage_limited"
    return [getattr(run, name) for run in runs for name in fields]


@use
def continuing(T):
    parts = inverters(T), di.PQDroop(), step()
    options = {"engine": "torchdiffeq", "cost": lambda x: x.current.abs2(), "save_states": True}
    first = di.simulate(*parts, 2e-4, start={"delta": 0.01}, **options)
    second = di.simulate(*parts, 4e-4, start=first.state, **options)
    return [second.cost, second.states["delta"]]


@use
def verdicts(T):
    faults = di.random_faults(2, at=0.0, duration=0.06, kinds="A").to(T(0.0))
    parts = faults.inverter, real.droop(), faults.step
    run = di.simulate(*parts, 0.1, grid=faults.grid, requirements=di.Requirements())
    assert "peak current" in str(run.verdict)
    return [run.verdict.passed, run.verdict.margins["peak current"]]


@use
def acceptance(T):
    result = di.acceptance_tests(real.l_filter(rating=T(1e6)), real.droop(), "phase jumps", dt=1e-3)
    assert "phase jumps" in str(result)
    di.plot.acceptance(result.tests["phase jumps"], Figure().add_subplot())
    return [result.passed]


@use
def export(T):
    with tempfile.TemporaryDirectory() as folder:
        inverter, droop = real.l_filter(rating=T(1e6)), di.PQDroop(m_p=T(3e-6))
        return [T(di.export_c(di.Firmware(droop), inverter, Path(folder) / "c.c").state_bytes)]


@use
def network(T):
    case, rating = di.Network.read("ieee14"), T([1e8]).requires_grad_()
    case = case.with_loads(p=T(case.loads.p.tolist()))
    units = di.Units([2], real.l_filter(rating=rating, frequency=60), di.PQDroop(1e-8, m_q=1e-7))
    fault = di.Fault(4, at=0.0, r_pu=T([0.1, 0.2]))
    runs = [case.simulate(units, 1e-4, events=fault, engine=x) for x in ("torch", "auto")]
    for draw in (di.plot.units, di.plot.buses, di.plot.frequency):
        draw(runs[0], Figure().add_subplot())
    slopes = [
        torch.autograd.grad(run.peak_current.sum(), rating, retain_graph=True)[0] for run in runs
    ]
    return [case.power_flow().voltage, *(run.current for run in runs), *slopes]


@use
def adaptive_steps(T):
    return simulated(inverters(T), di.PQDroop(), rtol=1e-5, **BRIEF)


@use
def plants(T):
    sheet = di.Inverter.from_datasheet(
        rating=T([1200.0, 1300.0]), line_voltage=208, r_pu=0.02, x_pu=0.02
    )
    found = simulated(lcl(T), di.PQDroop(), dt=1e-5, t_end=3e-5, engine="torchdiffeq")
    run = di.simulate(inverters(T), di.PQDroop(), step(), plant=sheet, **BRIEF)
    return [*found, run.current]


@use
def events(T):
    grid = di.Grid.sag(T([0.98, 0.99]), T(1.5e-4), 1e-4) + di.Grid.phase_jump([0.1, 0.2], 1e-4)
    grid += di.Grid.frequency_ramp(T(1.0), 0.0, 1.0) + di.Grid.impedance_change(R=1.1, at=2e-4)
    grid += di.Grid.recorded(T([0.0, 1.0]), T([1.0, 0.9]), T([0.0, 1.0]))
    setpoints = di.Schedule("PQ", [(0, 0), T([500.0, 0.0]), (900, 0)], [1e-4, T(3e-4)])
    return simulated(inverters(T), di.PQDroop(), setpoints, grid=grid, **BRIEF)


@use
def reprojection(T):
    setpoints, grid = step(reproject=True), di.Grid.sag(0.99, 2e-4)
    return simulated(inverters(T), di.PQDroop(), setpoints, grid=grid, **BRIEF)


@use
def closed_loop(T):
    loop = di.ClosedLoop(inverters(T), di.PQDroop(), step(), di.Grid.sag(0.9, 0.1))
    state = loop.initial_state()
    return [state, loop(T(0.2), state), loop.observe(0.2, state)["p"], loop.jump_t]


@use
def projections(T):
    inverter, target = inverters(T), T([1500.0, 600.0])
    found = [
        di.project(inverter, target, weights=(1, [1, 2])),
        di.project(inverter, (1500, 600), method="sdp"),
        di.project(inverter, target, voltage_band_pu=(0.98, T(1.01))),
        di.SDPProjection("PQ", 1e-3)(inverter, target),
    ]
    return [x for best in found for x in (best.current, *with_slope(best.setpoint, inverter))]


@use
def region(T):
    own = di.Region(inverters(T), "PV2")
    found = [own.boundary(8), own.contains((200, 14400)), own.headroom(T([200.0, 14400.0]))]
    return [*found, own.farthest((1, 0)), *own.range(p=100.0), *own.range(v2=T(14400.0))]


@use
def stability(T):
    sampled = di.small_signal(inverters(T), di.OnlineGradient(), step())
    linear = di.small_signal(inverter := inverters(T), di.PQDroop(), step(), plant=lcl(T))
    gain = di.max_safe_k_v(inverter, di.Step("PQ", (0, -1150), (1100, 300)))
    return [sampled.margin, *with_slope(linear.margin, inverter), *with_slope(gain, inverter)]


@use
def robust_setpoint(T):
    parts = inverters(T), di.PQDroop(), (1500, 0)
    by_ends = di.robust_setpoint(*parts, intervals={"E": (119.5, T(120.5))})
    by_samples = di.robust_setpoint(*parts, samples={"E": [119.5, 120.5, 120.0]})
    return [by_ends.setpoint, by_ends.worst_current, by_samples.setpoint]


@use
def ride_through(T):
    with torch.no_grad():
        result = di.ride_through(inverters(T), di.PQDroop(), (300, 0), dt=4e-4)
    return [result.peak_current, result.passed]


@use
def identify(T):
    t = torch.linspace(0, 0.2, 200, dtype=torch.float64)
    current, slope = 2 * torch.exp(40j * t) + 5 * t, 80j * torch.exp(40j * t) + 5
    voltage = 120 + (0.8 + 120j * math.pi * 1.5e-3) * current + 1.5e-3 * slope
    noise = 0.01 * torch.randn(200, 2, dtype=torch.float64)
    logged = (t, torch.view_as_real(voltage) + noise, torch.view_as_real(current))
    fit = di.identify(*(T(x.tolist()) for x in logged))
    drawn = fit.samples(3, torch.Generator().manual_seed(0))
    return [fit.R, *fit.intervals()["L"], drawn["E"], fit.inverter(3.0).R]


def tuned(T, controller, inverter=None, **options):
    states = []
    options |= {"max_iterations": 2, "callback": lambda progress: states.append(progress.state)}
    parts = inverter or inverters(T), controller, step(), 0.01
    result = di.tune(*parts, **options)
    di.tune(*parts, resume=states[0], **options)
    again = di.simulate(parts[0], result.controller, *parts[2:])
    return [result.run.peak_current, result.run.tracking_error, again.tracking_error]


@use
def stored_gains(T):
    with tempfile.TemporaryDirectory() as folder:
        di.save_gains(di.PQDroop(m_p=T([1e-3, 2e-3])), path := Path(folder) / "gains.json")
        return simulated(inverters(T), di.load_gains(path), t_end=0.002)


@use
def tuning_shared_gains(T):
    return tuned(T, di.PQDroop(), risk="cvar", stability_margin=0.1)


@use
def tuning_own_gains(T):
    return tuned(T, di.PQDroop(m_p=T([1e-3, 2e-3])), bounds={"m_p": (T(1e-4), 1e-2)})


@use
def tuning_in_batches(T):
    cases = di.Scenarios(inverters(T), step())
    return tuned(T, di.PQDroop(), batches=[cases], validation=cases, risk="worst")


@use
def tuning_a_schedule(T):
    return tuned(T, schedule(inverters(T)))


@use
def tuning_a_moved_schedule(T):
    numbers = di.Inverter(0.8, 1.5e-3, 120.0, 10 / 3)
    return tuned(T, schedule(numbers).to(T(0.0)))


@use
def plots(T):
    one, ax = di.Inverter(T(0.8), 1.5e-3, 120.0, 10 / 3), Figure().add_subplot()
    run = di.simulate(inverters(T), di.PQDroop(), step(), 0.002)
    di.plot.region(one, "PQ", T([1500.0, 0.0]), ax=ax)
    di.plot.disc(one, "PQ", (1500, 0), ax=ax)
    di.plot.path(run, inverters(T), ax)
    di.plot.current(run, ax)
    di.plot.band(run, ax)
    return []


@use
def environment(T):
    env = di.gym.InverterVectorEnv(2, inverters(T))
    env.reset(seed=0)
    assert env.step(T([[0.1, 0.0], [0.0, 0.1]]))[1].shape == (2,)
    return []


@use
def tables(T):
    import polars as pl

    rows = pl.read_csv(Path(__file__).parents[1] / "configs" / "scenarios.csv")
    rows = rows.filter(pl.col("controller") == "pq_droop")
    found = di.evaluate(rows, t_end=0.002, device=T(0.0).device)
    assert found["status"].to_list() == ["ok"] * len(rows) != []
    return [T(found["peak_current"].to_list())]


def results(name, dtype, device):
    torch.manual_seed(0)
    return USES[name](functools.partial(torch.tensor, dtype=dtype, device=device))


def compare(name, dtype, device):
    """The results have the inputs' dtype and device, and the values of float64 on the CPU."""
    expected, found = results(name, torch.float64, "cpu"), results(name, dtype, device)
    for index, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        assert ours.device == torch.device(device), f"result {index} is on {ours.device}"
        wanted = dtype if theirs.is_floating_point() else theirs.dtype
        assert ours.dtype == wanted, f"result {index} is {ours.dtype}"
        scale = float(theirs.detach().double().nan_to_num(0, 0, 0).abs().max())
        ours, theirs = (x.detach().cpu().double() for x in (ours, theirs))
        tolerance = 2e-3 if dtype == torch.float32 else 1e-7
        torch.testing.assert_close(
            ours, theirs, rtol=0, atol=tolerance * scale, msg=f"result {index}: {ours} for {theirs}"
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    stand_in.install()
    warnings.simplefilter("error", RuntimeWarning)  # as when a kernel fails its first check
    failed = []
    for name in (name for name in USES if any(word in name for word in sys.argv[1:] or [""])):
        start = time.process_time()
        try:
            compare(name, torch.float32, stand_in.DEVICE)
        except Exception:
            failed.append(name)
            print(f"{name}: {traceback.format_exc(-4)}")
        print(f"{name}: {time.process_time() - start:.1f} s", flush=True)
    sys.exit(", ".join(failed) or 0)
