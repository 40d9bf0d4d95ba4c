"""A use of every operator that the tracer knows, as a function of two values for each scenario.

They are grouped by how closely a kernel must follow PyTorch.
"""

import math

import torch
from torch.nn import functional


def _three(x, y):
    return torch.stack([x, y, 0.5 * x], -1)


def _weighed(columns):
    return sum((i + 1) * column for i, column in enumerate(columns.flatten(1).unbind(1)))


def _matrix(x):
    return x.new_tensor([[1.0, -2.0, 0.5], [0.25, 3.0, -1.0]])


def _table(x):
    return x.new_tensor([-2.0, -0.5, 0.0, 1.0, 4.0])


def _place(x, count=3):
    return x.nan_to_num(0, 0, 0).clamp(0, count - 1).long()


def _in_place(x, y):
    z = _three(x, y)
    z[:, 0] = y
    z[:, 2] += x
    z[:, 1].fill_(2.0)
    return _weighed(z.mul_(3))


def _filled_in(x, y):
    z = torch.empty_like(_three(x, y))
    z[:, :2].zero_()
    z[:, 2] = x
    z[z > 1] = 0.5
    z.t().reshape(-1).mul_(2)  # a copy, so z stays as it is
    z.reshape(-1).mul_(3)
    return _weighed(z)


def _interpolated(x, y):
    knots, x = _table(x), x.clamp(-2, 4)
    right = torch.searchsorted(knots, x.contiguous()).clamp(1, 4)
    share = (x - knots[right - 1]) / (knots[right] - knots[right - 1])
    return torch.lerp(knots.square()[right - 1], knots.square()[right], share)


def _same(name, module=torch):
    return lambda x, y: getattr(module, name)(x)


def _both(name):
    return lambda x, y: getattr(torch, name)(x, y)


# The same number, to the sign of a zero.
EXACT = {
    **{k: _same(k) for k in ("neg", "abs", "floor", "ceil", "round", "trunc", "square", "sign")},
    **{k: _same(k) for k in ("sgn", "detach", "clone", "reciprocal", "isnan", "isinf", "isfinite")},
    **{k: _same(k) for k in ("nan_to_num", "deg2rad", "rad2deg")},
    **{k: _both(k) for k in ("add", "sub", "mul", "div", "lt", "le", "gt", "ge", "eq", "ne")},
    **{
        f"{family}_{k}": lambda x, y, k=f"{family}_{k}": getattr(torch, k)(x > 0, y > 0) * x
        for family in ("logical", "bitwise")
        for k in ("and", "or", "xor")
    },
    "plus zero": lambda x, y: x + 0.0,
    "from zero": lambda x, y: 0.0 - x,
    "times zero": lambda x, y: 0.0 * x,
    "by a number": lambda x, y: x / 49,
    "equal products": lambda x, y: x * y - y * x,
    "quantised": lambda x, y: (x / 0.1).floor() + (y * 10 + 0.5).floor(),
    "truncating": lambda x, y: torch.div(x, y, rounding_mode="trunc"),
    "not": lambda x, y: ~(x > 0) * y + torch.logical_not(y) * x,
    "where": lambda x, y: torch.where(x > y, x, 2.0) + torch.where(x > 0, y > 0, y < 0) * y,
    "masked_fill": lambda x, y: x.masked_fill(y > 0, 3.0),
    "conversions": lambda x, y: x.bool().to(x.dtype) * y.double().to(x.dtype),
    "sum of truths": lambda x, y: ((x > 0) + (y > 0)).to(x.dtype),
    "product of truths": lambda x, y: ~((x > 0) * (y > 0)),
    "count": lambda x, y: (_three(x, y) > 0).sum(-1) // 2,
    "integers": lambda x, y: (_place(x, 9) - 4) % 3 - (_place(y, 9).int() - 4) * 2,
    "whole part": lambda x, y: x.nan_to_num(0, 0, 0).clamp(-1e3, 1e3).long(),
    "float32": lambda x, y: x.float(),
    "default dtype": lambda x, y: (x > 0) * 0.1,
    "compared in float32": lambda x, y: x.float() > 0.1,
    "truth in place": lambda x, y: (x > 0).copy_(y),
    "eps": lambda x, y: x + torch.finfo(x.dtype).eps,
    "like": lambda x, y: torch.zeros_like(x) + torch.ones_like(x) * y + torch.full_like(x, 2),
    "new": lambda x, y: x.new_zeros(()) + x.new_ones(x.shape) * y + x.new_full((1,), 2.0),
    "any": lambda x, y: (_three(x, y) > 1).any(-1) ^ _three(x, y).all(-1),
    "argmax": lambda x, y: _three(x, y).argmax(-1) + 3 * _three(x, y).argmin(-1),
    "table": lambda x, y: _table(x)[_place(x, 9) - 4] + _table(x).take(_place(y)),
    "table of two": lambda x, y: _matrix(x)[_place(x, 2), _place(y)],
    "bucketize": lambda x, y: torch.bucketize(x.contiguous(), _table(x), right=True),
    "gather": lambda x, y: _three(x, y).gather(1, _place(y)[:, None])[:, 0],
    "index_select": lambda x, y: _matrix(x).index_select(1, _place(x))[1],
    "embedding": lambda x, y: functional.embedding(_place(x, 2), _matrix(x))[:, 2],
}

# Within a few last places, however large or small the result.
RELATIVE = {
    **{k: _same(k) for k in ("exp", "expm1", "exp2", "tanh", "sinh", "cosh", "atan", "erf")},
    **{k: _same(k) for k in ("sqrt", "rsqrt", "log", "log1p", "log2", "log10", "asin", "acos")},
    **{k: _same(k) for k in ("sigmoid", "relu", "asinh", "atanh", "frac", "sin", "cos", "tan")},
    **{k: _same(k, functional) for k in ("softplus", "elu", "selu", "celu", "leaky_relu", "relu6")},
    **{k: _same(k, functional) for k in ("hardtanh", "logsigmoid", "softshrink")},
    **{k: _both(k) for k in ("maximum", "minimum", "atan2", "hypot", "pow", "copysign")},
    **{k: _both(k) for k in ("clamp_min", "clamp_max", "fmod", "remainder")},
    "floor_divide": lambda x, y: x.detach() // y.detach(),
    **{
        f"power {n}": lambda x, y, n=n: x**n
        for n in (0, 1, 3, -1, -2, 0.5, -0.5, 1.5, -1.5, 2.5, 0.3, 8, 9)
    },
    "power of a number": lambda x, y: 2**x,
    "power of zero": lambda x, y: 0**x,
    "flooring": lambda x, y: torch.div(x, 0.1, rounding_mode="floor"),
    "decimals": lambda x, y: x.round(decimals=1) + 0 * y.round(decimals=-1),
    "clamp": lambda x, y: x.clamp(-1, 0.5),
    "clamp between tensors": lambda x, y: x.clamp(y, y.abs()),
    "clamp the wrong way": lambda x, y: x.clamp(y, -y),
    "threshold": lambda x, y: functional.threshold(x, 0.5, -1.0),
    "prelu": lambda x, y: functional.prelu(x, x.new_tensor([0.25])),
    "steep softplus": lambda x, y: functional.softplus(x, 2, 3),
    "amax": lambda x, y: _three(x, y).amax(-1),
    "amin": lambda x, y: _three(x, y).amin(-1, keepdim=True)[:, 0],
    "max": lambda x, y: _three(x, y).max(-1).values,
    "min": lambda x, y: _three(x, y).min(-1).values,
    "interpolated": _interpolated,
}

# Terms cancel, in an order that PyTorch does not promise: close on the scale of the inputs.
LOOSE = {
    **{k: _same(k, functional) for k in ("silu", "gelu", "mish", "hardsigmoid", "hardswish")},
    "tanh gelu": lambda x, y: functional.gelu(x, approximate="tanh"),
    "logit": lambda x, y: torch.logit(x, eps=0.125),
    "alpha": lambda x, y: torch.add(x, y, alpha=3) + torch.sub(x, y, alpha=2) + (1 - x),
    "lerp": lambda x, y: torch.lerp(x, y, 0.3) + torch.lerp(x, y, y),
    "addcmul": lambda x, y: torch.addcmul(x, x, y, value=2) + torch.addcdiv(x, y, 2 + x.abs()),
    "in place": _in_place,
    "filled in": _filled_in,
    "views": lambda x, y: _weighed(_three(x, y).view(-1, 1, 3).expand(-1, 2, 3).reshape(-1, 6)),
    "copying reshape": lambda x, y: _weighed(
        _three(x, y)[:, None].expand(-1, 2, 3).contiguous() @ _matrix(x).T
    ),
    "axes": lambda x, y: _weighed(_three(x, y).t()[None].permute(0, 2, 1).transpose(0, 1)),
    "squeeze": lambda x, y: _three(x, y)[..., None].squeeze(-1)[:, -1] + x[...],
    "slices": lambda x, y: _weighed(_three(x, y)[:, ::2]) + _weighed(_three(x, y)[:, -2:]),
    "columns": lambda x, y: _weighed(_three(x, y)[:, [2, 0, 0]]),
    "split": lambda x, y: _weighed(torch.cat(_three(x, y).split(2, -1)[::-1], -1)),
    "split_with_sizes": lambda x, y: _weighed(_three(x, y).split([1, 2], 1)[1]),
    "chunk": lambda x, y: _three(x, y).unsafe_chunk(3, 1)[1][:, 0],
    "rearranged": lambda x, y: _weighed(_three(x, y).flip(1).roll(1, 1).repeat(1, 2)),
    "pad": lambda x, y: _weighed(functional.pad(_three(x, y), (1, 2), value=0.5)),
    "sum": lambda x, y: _three(x, y).sum(-1) + _three(x, y).mean(-1, keepdim=True)[:, 0],
    "prod": lambda x, y: _three(x, y)[:, :2].prod(-1) + _weighed(_three(x, y).cumsum(1)),
    "spread": lambda x, y: _three(x, y).var(-1) + _three(x, y).std(-1, correction=0),
    **{
        f"norm {n}": lambda x, y, n=n: torch.linalg.vector_norm(_three(x, y), n, dim=-1)
        for n in (1, 2, math.inf)
    },
    "products": lambda x, y: _weighed(_three(x, y) @ _matrix(x).T) + _three(x, y) @ _matrix(x)[0],
    "linear": lambda x, y: _weighed(functional.linear(_three(x, y), _matrix(x), _matrix(x)[:, 0])),
    "addmv": lambda x, y: torch.addmv(y, _three(x, y), _matrix(x)[0], beta=2, alpha=3),
    "dot": lambda x, y: torch.stack([row @ _matrix(x)[1] for row in _three(x, y)]),
    "einsum": lambda x, y: torch.einsum(
        "bi,ji,bj->b", _three(x, y), _matrix(x), _three(y, x)[:, :2]
    ),
    "baddbmm": lambda x, y: torch.baddbmm(
        y[:, None, None], _three(x, y)[:, None], _three(y, x)[..., None]
    ).flatten(),
    "softmax": lambda x, y: _weighed(_three(x, y).softmax(-1)),
    "log_softmax": lambda x, y: _weighed(_three(x, y).log_softmax(-1)),
    "logsumexp": lambda x, y: _three(x, y).logsumexp(-1),
    "layer_norm": lambda x, y: _weighed(
        functional.layer_norm(_three(x, y), (3,), *_matrix(x), 1.0)
    ),
    "batch_norm": lambda x, y: _weighed(functional.batch_norm(_three(x, y), *_matrix(x).abs())),
    "glu": lambda x, y: _weighed(functional.glu(_three(x, y)[:, :2])),
}
CASES = EXACT | RELATIVE | LOOSE
