"""Project, simulate and tune batches of grid inverters with a current limit, in PyTorch.

The names here, `diffinv.plot` and `diffinv.gym` are the public interface. Each loads on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from diffinv.analysis.identify import Identified as Identified
    from diffinv.analysis.identify import identify as identify
    from diffinv.analysis.ride_through import RideThrough as RideThrough
    from diffinv.analysis.ride_through import ride_through as ride_through
    from diffinv.analysis.robust import RobustSetpoint as RobustSetpoint
    from diffinv.analysis.robust import robust_setpoint as robust_setpoint
    from diffinv.analysis.safe_gain import max_safe_k_v as max_safe_k_v
    from diffinv.analysis.stability import SmallSignal as SmallSignal
    from diffinv.analysis.stability import small_signal as small_signal
    from diffinv.controllers.base import Controller as Controller
    from diffinv.controllers.droop import PQDroop as PQDroop
    from diffinv.controllers.droop import PV2Droop as PV2Droop
    from diffinv.controllers.dvoc import DVOC as DVOC
    from diffinv.controllers.grid_following import GridFollowing as GridFollowing
    from diffinv.controllers.neural import NeuralResidual as NeuralResidual
    from diffinv.controllers.online import OnlineGradient as OnlineGradient
    from diffinv.controllers.safety_filter import SafetyFilter as SafetyFilter
    from diffinv.controllers.scheduled import GainSchedule as GainSchedule
    from diffinv.controllers.signals import Signals as Signals
    from diffinv.controllers.virtual_impedance import VirtualImpedance as VirtualImpedance
    from diffinv.controllers.voltage_feedback import VoltageFeedback as VoltageFeedback
    from diffinv.controllers.vsm import VirtualSynchronousMachine as VirtualSynchronousMachine
    from diffinv.files.gains import load_gains as load_gains
    from diffinv.files.gains import save_gains as save_gains
    from diffinv.files.recordings import read_recording as read_recording
    from diffinv.model.grid import Grid as Grid
    from diffinv.model.inverter import Inverter as Inverter
    from diffinv.model.lcl import LCLInverter as LCLInverter
    from diffinv.model.phasor import Phasor as Phasor
    from diffinv.model.setpoints import Schedule as Schedule
    from diffinv.model.setpoints import Step as Step
    from diffinv.projection.project import project as project
    from diffinv.projection.region import Region as Region
    from diffinv.projection.result import Projection as Projection
    from diffinv.projection.sdp import SDPProjection as SDPProjection
    from diffinv.screening.evaluate import evaluate as evaluate
    from diffinv.simulation.closed_loop import ClosedLoop as ClosedLoop
    from diffinv.simulation.scores import Status as Status
    from diffinv.simulation.simulate import simulate as simulate
    from diffinv.simulation.trajectory import Trajectory as Trajectory
    from diffinv.tuning.objective import Scenarios as Scenarios
    from diffinv.tuning.result import Progress as Progress
    from diffinv.tuning.result import Tuned as Tuned
    from diffinv.tuning.tune import tune as tune

_HOMES = {
    "Identified": "analysis.identify",
    "identify": "analysis.identify",
    "RideThrough": "analysis.ride_through",
    "ride_through": "analysis.ride_through",
    "RobustSetpoint": "analysis.robust",
    "robust_setpoint": "analysis.robust",
    "max_safe_k_v": "analysis.safe_gain",
    "SmallSignal": "analysis.stability",
    "small_signal": "analysis.stability",
    "Controller": "controllers.base",
    "PQDroop": "controllers.droop",
    "PV2Droop": "controllers.droop",
    "DVOC": "controllers.dvoc",
    "GridFollowing": "controllers.grid_following",
    "NeuralResidual": "controllers.neural",
    "OnlineGradient": "controllers.online",
    "SafetyFilter": "controllers.safety_filter",
    "GainSchedule": "controllers.scheduled",
    "Signals": "controllers.signals",
    "VirtualImpedance": "controllers.virtual_impedance",
    "VoltageFeedback": "controllers.voltage_feedback",
    "VirtualSynchronousMachine": "controllers.vsm",
    "load_gains": "files.gains",
    "save_gains": "files.gains",
    "read_recording": "files.recordings",
    "Grid": "model.grid",
    "Inverter": "model.inverter",
    "LCLInverter": "model.lcl",
    "Phasor": "model.phasor",
    "Schedule": "model.setpoints",
    "Step": "model.setpoints",
    "project": "projection.project",
    "Region": "projection.region",
    "Projection": "projection.result",
    "SDPProjection": "projection.sdp",
    "evaluate": "screening.evaluate",
    "ClosedLoop": "simulation.closed_loop",
    "Status": "simulation.scores",
    "simulate": "simulation.simulate",
    "Trajectory": "simulation.trajectory",
    "Scenarios": "tuning.objective",
    "Progress": "tuning.result",
    "Tuned": "tuning.result",
    "tune": "tuning.tune",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("plot", "gym"):
        return importlib.import_module(f"diffinv.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'diffinv' has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f"diffinv.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__", "gym", "plot"])
