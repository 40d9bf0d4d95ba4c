"""Random programs of operators, run eagerly and as kernels, in values and gradients.

Each step is judged on the kernel's own inputs to it, so no error grows along a program, and the
tolerance can stay tight at every edge. For a long run:

    python -m tests.kernels.programs MINUTES [FIRST_SEED]
"""

import itertools
import math
import random
import sys
import time
from unittest import mock

import torch

from diffinv.kernels import elementwise
from diffinv.kernels.llvm.kernel import CPUKernel
from tests.kernels.gcc import GCCKernel
from tests.kernels.operators import CASES, EXACT, LOOSE

BACK_ENDS = {"llvm": CPUKernel, "c": GCCKernel}
_PERIODIC = {"sin", "cos", "tan"}
_MODULAR = {"fmod", "remainder", "floor_divide"}


def edges(dtype):
    """Zeros, ties, halves, the far tails, the brink of overflow, and beyond."""
    limits = torch.finfo(dtype)
    sizes = [0.0, 0.1, 0.3, 0.5, 1.0, 1 - limits.eps, 1.5, 2.5, 3.0, 6.0, 20.0, 49.0, 1e-9, 1e12]
    sizes += [math.log(limits.max) - 0.1, math.log(limits.max) + 0.1, 1e3, limits.tiny**0.7]
    sizes += [limits.max**0.7, limits.max, math.inf]
    return torch.tensor([*sizes, *(-x for x in sizes), math.nan], dtype=dtype)


def each_on_every_pair(names, dtype):
    """Steps, and inputs for them: every operator on its own copy of all pairs of edges."""
    pairs = torch.cartesian_prod(edges(dtype), edges(dtype)).T.contiguous()
    return [(name, 2 * i, 2 * i + 1) for i, name in enumerate(names)], [*pairs] * len(names)


def drawn(seed, dtype, scenarios=300):
    """A program whose steps read earlier ones, on a mixture of edges and ordinary numbers."""
    choice, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    steps = [
        (choice.choice(list(CASES)), choice.randrange(3 + i), choice.randrange(3 + i))
        for i in range(choice.randint(2, 10))
    ]
    normal, size, kind = torch.randn(3, 3, scenarios, generator=generator, dtype=dtype)
    edge = edges(dtype)[torch.randint(len(edges(dtype)), normal.shape, generator=generator)]
    return steps, list(torch.where(kind > 0.3, edge, normal * (3 * size * (kind < -0.5)).exp()))


def faults(steps, inputs, back_end):
    """Where a kernel departs from PyTorch. A step is (case, index of x, index of y)."""

    def program(*values):
        values = list(values)
        for name, i, j in steps:
            values.append(CASES[name](values[i], values[j]).to(values[0].dtype))
        return tuple(values[len(inputs) :])

    leaves = [x.clone().requires_grad_() for x in inputs]
    with mock.patch.object(
        elementwise, "compile_kernel", lambda p, t, _: BACK_ENDS[back_end](p, t)
    ):
        outputs = elementwise.Fused(program, len(inputs)).run(*leaves)
        gradients = torch.autograd.grad(outputs, leaves, [torch.ones_like(y) for y in outputs])
    values = [x.detach() for x in (*inputs, *outputs)]
    limits = torch.finfo(values[0].dtype)
    found, slopes = [], []
    for (name, i, j), ours in zip(steps, values[len(inputs) :], strict=True):
        x, y = values[i], values[j]
        theirs, *pair = _with_slopes(CASES[name], x, y)
        slopes.append((ours, pair))
        wrong = ~_agrees(name, ours, theirs, x, y) & _fair(name, x, y, ours, theirs)
        found += _described(name, wrong, x=x, y=y, ours=ours, theirs=theirs)

    # The chain rule, on PyTorch's slopes. `sizes` bounds the terms that may have cancelled.
    sums = [torch.full_like(x, k >= len(inputs)) for k, x in enumerate(values)]
    sizes = [x.clone() for x in sums]
    for k in reversed(range(len(steps))):
        (name, i, j), (result, pair), own = steps[k], slopes[k], len(inputs) + k
        x, y = values[i], values[j]
        fair = _fair(name, x, y, result, *pair) & ~(result + x + y).isnan() & _moderate(x, y)
        floor = _leeway(name, x, y)
        for place, slope in zip((i, j), pair, strict=True):
            term = sums[own] * slope
            sums[place] = sums[place] + term
            size = sizes[own] * (slope.abs() + floor)
            sizes[place] = sizes[place] + torch.where(fair & _moderate(term), size, math.inf)
    for k, ours in enumerate(gradients):
        wrong = ~((ours - sums[k]).abs() <= 200 * limits.eps * sizes[k] + limits.tiny**0.5)
        readers = [name for name, i, j in steps if k in (i, j)]
        shown = {f"v{n}": values[n] for step in steps if k in step[1:] for n in step[1:]}
        label = f"gradient {k} of {readers}"
        found += _described(label, wrong & sizes[k].isfinite(), **shown, ours=ours, theirs=sums[k])
    return found


def _with_slopes(case, x, y):
    x, y = x.clone().requires_grad_(), y.clone().requires_grad_()
    result = case(x, y).to(x.dtype)
    if not result.requires_grad:
        return result, torch.zeros_like(x), torch.zeros_like(x)
    return result.detach(), *torch.autograd.grad(result.sum(), (x, y), materialize_grads=True)


def _leeway(name, x, y):
    """What a slope's error is measured against, besides the slope itself."""
    if name == "hardsigmoid":  # PyTorch's is a sixth in float32, whatever the dtype
        return 1e-9 / torch.finfo(x.dtype).eps
    if name in ("asin", "acos", "atanh"):  # a fused 1 − x² is more exact than PyTorch's
        return (1 - x * x).abs() ** -2
    if name in LOOSE or name == "equal products":
        return (1 + x.abs() + y.abs()) ** 2
    # Slopes that are taken from the result, as 1 − y², are no better than its last place.
    return 1.0 if name in ("tanh", "sigmoid", "expm1", "interpolated", *_PERIODIC) else 0.0


def _moderate(*values):
    """Zero, or far enough from the ends of the range that a product's order cannot matter."""
    reach = torch.finfo(values[0].dtype).max ** 0.3
    return torch.stack([(x == 0) | (x.abs().log().abs() < math.log(reach)) for x in values]).all(0)


def _fair(name, x, y, *results):
    """Kernels may take a subnormal number for zero."""
    tiny = 4 * torch.finfo(x.dtype).tiny
    fair = torch.stack([(v == 0) | ~(v.abs() < tiny) for v in (x, y, *results)]).all(0)
    if name == "copysign":  # the sign of a NaN is anyone's choice
        return fair & ~y.isnan()
    if name in _MODULAR:  # PyTorch's vector code gives NaN where the quotient overflows
        return fair & ((x / y).isfinite() | ~x.isfinite() | (y == 0))
    if name in ("sinh", "cosh"):  # and it overflows where exp does, which its scalar code does not
        return fair & (x.abs().exp().isfinite() | ~(x.abs() < 1e3))
    return fair & _moderate(x, y) if name in LOOSE else fair


def _agrees(name, ours, theirs, x, y):
    eps = torch.finfo(x.dtype).eps
    both_nan = ours.isnan() & theirs.isnan()
    if name in EXACT:
        same = both_nan | ((ours == theirs) & (ours.signbit() == theirs.signbit()))
        # A kernel may fuse an earlier step's product into a sum, and so round once less.
        fused = (ours != theirs) & ((ours - theirs).abs() <= eps * (x.abs() + y.abs()))
        return same | (fused & theirs.isfinite()) if name in ("add", "sub", "eps") else same
    size = 200 * (1 + x.abs() + y.abs()) ** 2 if name in LOOSE else 16 * theirs.abs()
    if name in _PERIODIC:  # near a zero, the angle's own last place is all that can be asked
        size = size + 1e-3 * x.abs().clamp(max=1e3) * (1 + theirs.square())
    if name == "acos":  # likewise in 1 − x
        size = size + (1 - x * x).rsqrt().nan_to_num(0, 0, 0)
    if name == "interpolated":
        size = size + 200
    close = ((ours - theirs).abs() <= eps * size) & theirs.isfinite()
    return both_nan | (ours == theirs) | close


def _described(label, wrong, **columns):
    places = wrong.nonzero()[:, 0].tolist()
    return [
        f"{label} ({len(places)} wrong): "
        + ", ".join(f"{name}={x[place].item()!r}" for name, x in columns.items())
        for place in places[:2]
    ]


if __name__ == "__main__":
    minutes, first = float(sys.argv[1]), int([*sys.argv, 0][2])
    began, failures = time.monotonic(), 0
    for seed in itertools.count(first):
        if time.monotonic() - began > 60 * minutes:
            break
        dtype = (torch.float64, torch.float32)[seed % 2]
        steps, inputs = drawn(seed, dtype)
        for back_end in BACK_ENDS:
            if found := faults(steps, inputs, back_end):
                failures += 1
                print(f"seed {seed}, {back_end}, {dtype}: {steps}", *found, sep="\n  ", flush=True)
    print(f"{seed - first} programs in {time.process_time():.0f} CPU-seconds: {failures} failures")
    sys.exit(bool(failures))
