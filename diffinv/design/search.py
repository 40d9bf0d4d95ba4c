"""Look for faults worse than any that was drawn, by following the margins' gradients."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from diffinv.analysis.faults import Faults
from diffinv.controllers.firmware import Firmware
from diffinv.design.brief import Brief

STEPS = 12
_STARTS = 4  # for each requirement
_FIRST_STEP, _SHRINK = 0.25, 0.7  # of a figure's range


def worst_faults(
    brief: Brief,
    firmware: Firmware,
    faults: Faults,
    room: Mapping[str, Tensor],
    progress: Callable[[int], None],
) -> Faults:
    """From the faults with least `room` for each requirement, to the worst in the same ranges."""
    count = min(_STARTS, len(faults))
    starts = faults[torch.cat([x.topk(count, largest=False).indices for x in room.values()])]
    aims = torch.arange(len(room)).repeat_interleave(count)[None]
    spans = brief.spans
    # The time within a period decides how late firmware answers, and its gradient says no more.
    sample = (starts.at / brief.period).floor() * brief.period
    ends = {name: [torch.full_like(sample, end) for end in span] for name, span in spans.items()}
    ends["at"] = [sample + share * brief.period for share in (0.001, 0.999)]
    low, high = (torch.stack(side) for side in zip(*ends.values(), strict=True))

    def placed(x: Tensor) -> Faults:
        return dataclasses.replace(starts, **dict(zip(spans, x, strict=True)))

    x = best = torch.stack([getattr(starts, name) for name in spans])
    least = torch.full_like(sample, torch.inf)
    size, heading = _FIRST_STEP * (high - low), torch.zeros_like(x)
    for step in range(STEPS):
        x = x.detach().requires_grad_()
        found = brief.simulate(firmware, placed(x)).verdict.margins
        margin = torch.stack([*found.values()]).gather(0, aims)[0]
        (slope,) = torch.autograd.grad(margin.nan_to_num(0, 0, 0).sum(), x)
        best, least = torch.where(margin < least, x.detach(), best), least.minimum(margin.detach())
        # Margins have kinks, so only the sign is trusted, and a step shrinks when that turns.
        turned, heading = heading * slope < 0, slope.nan_to_num(0).sign()
        size = torch.where(turned, size * _SHRINK**2, size)
        x = (x - size * heading).clamp(low, high)
        progress(step + 1)
    return placed(best)
