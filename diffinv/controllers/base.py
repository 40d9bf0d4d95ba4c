"""The interface that every controller implements."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Self, TypeGuard

import torch
from torch import Tensor, nn

from diffinv.controllers.signals import Signals
from diffinv.model.circuit import MODES
from diffinv.model.phasor import Phasor
from diffinv.model.plant import Plant
from diffinv.values import Rule, Value, as_value


class Controller(nn.Module):
    """The base of all controllers: write `start`, `voltage` and `rates` in plain PyTorch.

    The state is a `NamedTuple` (or tuple) of tensors and phasors, each with one value for each
    scenario. Tensors that are attributes of the controller are gains: they broadcast with the
    batch. Those inside ordinary submodules, such as `nn.Linear`, are shared weights. So is a
    tensor that the controller indexes, sums or multiplies as a matrix.

    Attributes:
        modes: The modes that the controller can track.
        period: For a sampled controller, the seconds between calls of `update`.
        not_tuned: Gains that `tune` leaves alone unless its bounds name them.
    """

    modes: tuple[str, ...] = tuple(MODES)
    period: float | None = None
    not_tuned: tuple[str, ...] = ("omega_c", "v_ref")
    _weights: frozenset[str] = frozenset()  # tensors that `simulate` found to be no gains

    def __init__(self) -> None:
        super().__init__()
        self._units: dict[str, str] = {}
        self._rules: dict[str, Rule] = {}
        self._from_numbers: set[str] = set()

    def add_gain(self, name: str, value: Value, unit: str, rule: Rule = "positive") -> None:
        """Check a gain and store it: a number or array as a Parameter, a tensor as it is.

        Args:
            name: The attribute that will hold it.
            value: One for all scenarios, or one for each.
            unit: For messages and saved files.
            rule: "positive", "zero or positive" or "finite".
        """
        checked = as_value(name, value, unit, rule)
        self._units[name], self._rules[name] = unit, rule
        if not isinstance(checked, Tensor):
            self._from_numbers.add(name)
            checked = nn.Parameter(torch.tensor(checked, dtype=torch.float64))
        if isinstance(checked, nn.Parameter):
            self.register_parameter(name, checked)
        else:
            self.register_buffer(name, checked)

    def fix_gains(self) -> None:
        """Take the gains made from numbers so far out of training loops over `parameters()`."""
        for name in self._from_numbers:
            getattr(self, name).requires_grad_(False)

    def start(self, signals: Signals) -> Any:
        """The state at rest on `signals.reference`."""
        raise NotImplementedError(f"{type(self).__name__} must define start(signals).")

    def voltage(self, state: Any, signals: Signals) -> Phasor:
        """The voltage to apply, in volts RMS."""
        raise NotImplementedError(f"{type(self).__name__} must define voltage(state, signals).")

    def rates(self, state: Any, signals: Signals) -> Any:
        """The time derivative of the state, in the state's own form."""
        raise NotImplementedError(f"{type(self).__name__} must define rates(state, signals).")

    def update(self, state: Any, signals: Signals) -> Any:
        """Optional: the state after a sampling instant, for a controller with a `period`."""
        return state

    def scales(self, inverter: Plant) -> Any:
        """Optional: the usual size of each state, for error control. The default is 1."""
        return None

    def bandwidth(self) -> Tensor | None:
        """Optional: the fastest of the controller's own poles, in 1/s. It caps adaptive steps."""
        return None

    def stiffness(self, state: Any, signals: Signals) -> Tensor | None:
        """Optional: a rate in 1/s. A fixed step is split until no part is longer than 1/rate."""
        return None

    def phase(self, state: Any, signals: Signals) -> Phasor:
        """Optional: a phasor at the controller's own angle, for counting pole slips."""
        return self.voltage(state, signals)

    def starved(self, state: Any, signals: Signals) -> Tensor | None:
        """Optional: True where a ceiling on the voltage keeps the controller from its promise."""
        return None

    def turned(self, state: Any, rates: Any, speed: Tensor) -> Any:
        """Optional: the rates with the controller's angle turning faster by `speed` rad/s.

        The limiters use it against wind-up. The default adds to a state named `delta`.
        """
        return rates._replace(delta=rates.delta + speed) if hasattr(rates, "delta") else rates

    def for_inverter(self, inverter: Plant) -> Controller:
        """Optional: the controller to run on those inverters. It is called once for each run."""
        return self

    def extra_repr(self) -> str:
        def show(gain: Tensor) -> str:
            plain = gain.numel() == 1 and not gain.is_meta
            return f"{gain.item():.6g}" if plain else f"<shape {tuple(gain.shape)}>"

        return ", ".join(f"{name}={show(getattr(self, name))}" for name in self._units)

    def map_tensors(self, function: Callable[[str, Tensor], Tensor]) -> Self:
        """A light copy with `function(dotted name, tensor)` in place of every tensor."""
        return _rebuilt(self, function, "")


def _stores(module: nn.Module) -> tuple[dict[str, Any], ...]:
    return module._parameters, module._buffers, module.__dict__


def _rebuilt(module: Any, function: Callable[[str, Tensor], Tensor], prefix: str) -> Any:
    copy = object.__new__(type(module))
    parameters, buffers, attributes = (
        {k: function(prefix + k, v) if isinstance(v, Tensor) else v for k, v in store.items()}
        for store in _stores(module)
    )
    children = {
        name: child if child is None else _rebuilt(child, function, f"{prefix}{name}.")
        for name, child in module._modules.items()
    }
    copy.__dict__.update(attributes, _parameters=parameters, _buffers=buffers, _modules=children)
    return copy


def attributes(controller: Controller) -> Iterator[tuple[str, nn.Module, str, Tensor]]:
    """Every tensor in a controller: its dotted name, its owner, its name there, and itself."""
    for path, module in controller.named_modules(remove_duplicate=False):
        for store in _stores(module):
            for name, value in store.items():
                if isinstance(value, Tensor):
                    yield f"{path}.{name}" if path else name, module, name, value


def gains(controller: Controller) -> dict[str, Tensor]:
    """The tensors that broadcast with the batch, by dotted name."""
    return {path: x for path, owner, name, x in attributes(controller) if is_gain(owner, name)}


def is_gain(owner: nn.Module, name: str) -> TypeGuard[Controller]:
    return isinstance(owner, Controller) and name not in owner._weights


def check_controller(controller: Any) -> None:
    if not isinstance(controller, Controller):
        hint = "Call it to make one." if isinstance(controller, type) else "Subclass it."
        raise ValueError(f"controller must be a diffinv.Controller; got {controller!r:.60}. {hint}")
