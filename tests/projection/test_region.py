"""The region, against the circuit and against dense samples of its own edge."""

import dataclasses
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import diffinv as di
from diffinv.kernels.elementwise import Fused
from diffinv.model.circuit import MODES, GridState
from experiments.common import outputs, random_currents, random_inverters, random_targets

modes = pytest.mark.parametrize("mode", list(MODES))
resistances = pytest.mark.parametrize("resistance", [1, 0])


def f64(values, grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=grad)


def fleet(count, resistance=1):
    inverter = random_inverters(count)
    return dataclasses.replace(inverter, R=inverter.R * resistance)


def distance_to_polygon(corners, point):
    start, side = corners[:, :-1], corners.diff(dim=1)
    share = ((point[:, None] - start) * side).sum(-1) / side.square().sum(-1).clamp(min=1e-300)
    return (start + share.clamp(0, 1)[..., None] * side - point[:, None]).norm(dim=-1).amin(1)


@modes
@resistances
def test_the_boundary_is_a_closed_convex_curve_round_every_safe_output(mode, resistance):
    inverter = fleet(100, resistance)
    region, bases = di.Region(inverter, mode), inverter.bases(mode)
    edge = region.boundary(400)
    assert edge.shape == (100, 400, 2)
    assert torch.equal(edge[:, 0], edge[:, -1])
    assert region.contains(edge.swapaxes(0, 1)).all()
    assert region.headroom(edge.swapaxes(0, 1)).abs().max() < 1e-9
    start, side = (edge / bases[:, None])[:, :-1], (edge / bases[:, None]).diff(dim=1)
    for _ in range(10):
        offset = (outputs(inverter, random_currents(inverter), mode) / bases)[:, None] - start
        left = side[..., 0] * offset[..., 1] - side[..., 1] * offset[..., 0]
        assert (left > -2e-4 * side.norm(dim=-1)).all()


@modes
@resistances
def test_headroom_is_the_signed_distance_to_the_edge(mode, resistance):
    inverter = fleet(300, resistance)
    region, bases = di.Region(inverter, mode), inverter.bases(mode)
    point = random_targets(inverter, mode).requires_grad_()
    headroom = region.headroom(point)
    expected = distance_to_polygon(region.boundary(5001) / bases[:, None], point.detach() / bases)
    signed = torch.where(region.contains(point), expected, -expected)
    torch.testing.assert_close(headroom, signed, atol=2e-6, rtol=0)
    slope = torch.autograd.grad(headroom.sum(), point)[0] * bases
    torch.testing.assert_close(slope.norm(dim=-1), torch.ones_like(headroom))


def test_a_stiff_grid_gives_a_circle_about_the_losses(inverter):
    region, centre = di.Region(inverter), 3 * (10 / 3) ** 2 * f64([0.8, 0.18 * math.pi])
    assert region.headroom(centre).item() == pytest.approx(1)
    assert region.headroom(centre + f64([0, 1500])).item() == pytest.approx(-0.25)
    torch.testing.assert_close(region.farthest((3, 4)), centre + f64([720, 960]))
    torch.testing.assert_close(region.range(p=centre[0] + 720), centre[1] + f64([-960, 960]))
    assert region.range(q=[0, 1300]).isnan().tolist() == [[False, False], [True, True]]


@modes
@resistances
def test_range_ends_on_the_edge_and_holds_what_is_feasible(mode, resistance):
    inverter = fleet(300, resistance)
    region, point = di.Region(inverter, mode), random_targets(inverter, mode)
    edge, clear = region.boundary(4001), region.headroom(point).abs() > 1e-9
    for fixed, name in enumerate(MODES[mode]):
        level, other = point[:, fixed], point[:, 1 - fixed]
        ends = region.range(**{name: level})
        reachable = (edge[..., fixed].amin(1) <= level) & (level <= edge[..., fixed].amax(1))
        assert torch.equal(ends.isfinite().all(1), reachable)
        between = (ends[:, 0] <= other) & (other <= ends[:, 1])
        assert torch.equal(between[clear], region.contains(point)[clear])
        for end in ends.nan_to_num().T:
            corner = (level, end) if fixed == 0 else (end, level)
            assert region.headroom(corner)[reachable].abs().max() < 1e-9


@modes
def test_range_at_the_very_end_of_the_region(mode):
    inverter = fleet(300)
    region = di.Region(inverter, mode)
    for sign in (1, -1):
        tip = region.farthest((sign, 0))
        ends = region.range(**{MODES[mode][0]: tip[:, 0]})
        assert ((ends - tip[:, 1:]) / inverter.bases(mode)[:, 1:]).abs().max() < 1e-6


@modes
@resistances
def test_farthest_beats_every_point_of_the_edge(mode, resistance):
    inverter = fleet(200, resistance)
    region = di.Region(inverter, mode)
    direction = torch.randn(200, 2) / inverter.bases(mode)
    best = region.farthest(direction)
    assert region.contains(best).all()
    assert (((region.boundary() - best[:, None]) * direction[:, None]).sum(-1) < 1e-12).all()


@dataclasses.dataclass(frozen=True, eq=False)
class Rotated(di.Inverter):
    """The grid's voltage is E·exp(2j)."""

    def branch(self, grid=None):
        return super().branch(GridState(direction=di.Phasor.polar(1.0, f64(2.0))))


@modes
@pytest.mark.parametrize("method", ["exact", "sdp"])
def test_the_angle_of_the_grid_does_not_matter(mode, method):
    inverter = fleet(50)
    rotated, target = Rotated(**inverter.values()), random_targets(inverter, mode)
    plain, turned = (di.project(x, target, mode, method=method) for x in (inverter, rotated))
    torch.testing.assert_close(turned.setpoint, plain.setpoint)
    torch.testing.assert_close(*(di.Region(x, mode).boundary() for x in (inverter, rotated)))
    # The rotated circuit, written out, delivers that same setpoint from the current returned.
    current = torch.view_as_complex(turned.current)
    grid = inverter.E * complex(math.cos(2), math.sin(2))
    voltage = grid + (inverter.R + 1j * inverter.omega * inverter.L) * current
    power = 3 * voltage * current.conj()
    delivered = {"p": power.real, "q": power.imag, "v2": voltage.abs() ** 2}
    torch.testing.assert_close(torch.stack([delivered[k] for k in MODES[mode]], -1), plain.setpoint)


def test_an_lcl_filter_against_its_own_circuit():
    region = di.Region(di.LCLInverter(0.4, 1.5e-3, 40e-6, 0.9, 2e-3, 120.0, 10 / 3))
    current, s = torch.polar(f64(10 / 3), torch.arange(7).double()), 120j * math.pi
    line = 0.9 + s * 2e-3
    voltage = (current + 120 / line) / (s * 40e-6 + 1 / line) + (0.4 + s * 1.5e-3) * current
    assert region.headroom(torch.view_as_real(3 * voltage * current.conj())).abs().max() < 1e-12


@given(
    mode=st.sampled_from(list(MODES)),
    r=st.sampled_from([0.0, 0.5]) | st.floats(1e-4, 2),
    x=st.sampled_from([0.5, 1.0]) | st.floats(5e-3, 2),
    point=st.tuples(*[st.sampled_from([0.0, 0.5, 1.0]) | st.floats(-3, 3)] * 2),
)
def test_headroom_at_round_and_symmetric_points(mode, r, x, point):
    inverter = di.Inverter.from_datasheet(rating=1, line_voltage=3**0.5, r_pu=r, x_pu=x)
    region, point = di.Region(inverter, mode), f64(point, True)
    headroom = region.headroom(point)
    expected = distance_to_polygon(region.boundary(20001)[None], point[None])
    assert headroom.abs().item() == pytest.approx(expected.item(), abs=1e-6)
    assert torch.autograd.grad(headroom, point)[0].norm().item() == pytest.approx(1)


@modes
def test_gradients(mode):
    def queries(point, *fields):
        region = di.Region(di.Inverter(*fields), mode)
        ends = region.range(**{MODES[mode][0]: point[0, 0]})
        return region.headroom(point), region.farthest(point), ends, region.boundary(6)

    point = [[0.3, 0.9], [1.5, 0.7], [-0.2, -0.3]]
    inputs = [f64(x, True) for x in (point, [0.9, 0.6, 3.0], [1.2, 1.5, 2.7], 1.05, 0.35, 0.16)]
    assert torch.autograd.gradcheck(queries, inputs, fast_mode=True)


@modes
def test_headroom_runs_as_a_kernel_and_in_float32(mode, monkeypatch):
    inverter = fleet(5000)
    point = random_targets(inverter, mode)
    with monkeypatch.context() as patch:
        patch.setattr(Fused, "__call__", Fused.run_eagerly)
        expected = di.Region(inverter, mode).headroom(point)
    monkeypatch.setattr(Fused, "run_eagerly", None)
    torch.testing.assert_close(di.Region(inverter, mode).headroom(point), expected)
    single = di.Region(inverter.map(lambda _, x: x.float()), mode).headroom(point.float())
    torch.testing.assert_close(single, expected.float(), atol=2e-5, rtol=1e-5)


@pytest.mark.parametrize("like", [torch.ones(0), torch.ones(2, 3), torch.ones(4, device="meta")])
def test_shapes_dtypes_and_devices(like):
    region = di.Region(di.Inverter(like, 1.5e-3, 120, 3))
    results = {
        (9, 2): [region.boundary(9)],
        (2,): [region.farthest((1, 0)), region.range(q=0)],
        (): [region.headroom((0, 0)), region.contains((0, 0)).float()],
    }
    for own, tensors in results.items():
        assert {(x.shape, x.dtype, x.device) for x in tensors} == {
            (like.shape + own, like.dtype, like.device)
        }


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: di.Region(r.inverter, "PV"), "mode must be one of"),
        (lambda r: di.Region("PQ"), "must be a diffinv.Inverter"),
        (lambda r: r.boundary(2), "points must be a whole number, at least 4"),
        (lambda r: r.contains((1, math.nan)), r"point \(Q\) must be finite"),
        (lambda r: r.headroom([1, 2, 3]), r"point must have shape \(\.\.\., 2\)"),
        (lambda r: r.farthest([[1, 0], [0, 0]]), r"got \(0, 0\) at batch index 1"),
        (lambda r: r.range(), "either p= or q=; got neither"),
        (lambda r: r.range(p=1, q=1), "got p and q"),
        (lambda r: r.range(v2=1), "got v2"),
    ],
)
def test_bad_input(inverter, call, message):
    with pytest.raises(ValueError, match=message):
        call(di.Region(inverter))
