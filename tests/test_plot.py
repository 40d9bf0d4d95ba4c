"""What the plots draw, read back from their axes."""

import dataclasses
import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import diffinv as di


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


@pytest.fixture
def run(inverter, step):
    return di.simulate(inverter, di.PV2Droop(), step, t_end=0.1, save_every=10)


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label().startswith(label)]
    return found


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_each_draws_on_a_given_axis_or_a_new_one_with_units(inverter, run):
    plots = [
        (di.plot.disc, [inverter], "(A, RMS)"),
        (di.plot.region, [inverter, "QV2"], "(var)"),
        (di.plot.current, [run], "(s)"),
        (di.plot.band, [run], "(s)"),
        (di.plot.path, [run, inverter], "(W)"),
    ]
    for plot, arguments, unit in plots:
        _, ax = plt.subplots()
        assert plot(*arguments, ax=ax) is ax
        assert ax.get_xlabel().endswith(unit)
        assert ax.get_ylabel().endswith(")")
        assert plot(*arguments).figure is not ax.figure


def test_the_region_and_the_disc_mark_the_target_and_its_projection(inverter):
    target = torch.tensor([850.0, 14400.0], dtype=torch.float64, requires_grad=True)
    ax = di.plot.region(inverter, "PV2", target, weights=(1, 1))
    np.testing.assert_allclose(line(ax, "target").get_xydata(), [[850, 14400]])
    np.testing.assert_allclose(line(ax, "projection").get_xydata(), [[791.134618, 14469.671012]])
    edge = ax.collections[0].get_paths()[0].vertices
    assert di.Region(inverter, "PV2").headroom(edge).abs().max() < 1e-9
    ax = di.plot.disc(inverter, "PV2", target)
    assert np.hypot(*line(ax, "target").get_xydata()[0]) == pytest.approx(4.0, abs=0.01)
    np.testing.assert_allclose(line(ax, "projection").get_xydata(), [[2.284981, 2.426927]], 1e-6)


def test_series_on_one_axis_differ_without_colour_and_share_one_limit(run):
    ax = di.plot.current(run, di.plot.current(run, label="first"), r"costs $5 or $\bad")
    assert line(ax, "first").get_linestyle() != line(ax, "costs").get_linestyle()
    assert line(ax, "first").get_ydata().max() == pytest.approx(run.peak_current.item(), abs=1e-3)
    assert list(line(ax, "limit").get_ydata()) == [1, 1]
    ax.figure.savefig(io.BytesIO())


def test_paths_share_one_region(inverter, run):
    ax = di.plot.path(run, inverter, di.plot.path(run, inverter, label="a"), "b")
    assert legend(ax) == ["feasible", "a", "b"]
    assert len(ax.collections) == 1
    np.testing.assert_allclose(line(ax, "b").get_xydata()[0], [200, 14400])


def test_a_band_shows_the_median_and_counts_failures(inverter, step):
    controller = di.PV2Droop(m_p=[1e-3, 2e-3, 4e-3, 1e3])
    run = di.simulate(inverter, controller, step, t_end=0.1, save_every=10)
    run = dataclasses.replace(run, ok=torch.tensor([True, True, True, False]))
    ax = di.plot.band(run, label="droop")
    assert "droop (3 scenarios; 1 more failed)" in legend(ax)
    middle = run.current[1, 5].norm().item() / inverter.i_max
    assert line(ax, "droop").get_ydata()[5] == pytest.approx(middle)
    none = di.plot.band(dataclasses.replace(run, ok=torch.zeros(4, dtype=torch.bool)))
    assert "4 more failed" in legend(none)[-1]


def test_the_history_of_tuning(inverter, step):
    tuned = di.tune(inverter, di.PV2Droop(), step, t_end=0.1, max_iterations=2)
    ax = di.plot.history(tuned, peak_limit=1.01)
    assert list(line(ax, "loss").get_ydata()) == tuned.history["loss"]
    assert list(line(ax.figure.axes[1], "worst peak").get_ydata()) == tuned.history["peak"]


def test_bad_input(inverter, step):
    ends = di.simulate(inverter, di.PV2Droop(), step, t_end=0.01, save_every=None)
    with pytest.raises(ValueError, match="save_every"):
        di.plot.current(ends)
    many = di.simulate(inverter, di.PV2Droop(m_p=np.full(2001, 1e-3)), step, t_end=1e-3)
    with pytest.raises(ValueError, match=r"Use plot\.band"):
        di.plot.current(many)
    with pytest.raises(ValueError, match=r"what diffinv\.simulate returns"):
        di.plot.band(inverter)
