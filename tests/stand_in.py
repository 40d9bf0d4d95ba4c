"""A device for machines that have none. It computes on the CPU, and is as strict as CUDA.

It refuses to mix with CPU tensors, but for scalars and indices, and to be read by NumPy.
`install` changes PyTorch for good, so call it in a process of its own.
"""

import torch
from torch.utils import _pytree as pytree
from torch.utils import backend_registration

DEVICE = "standin:0"
AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
aten = torch.ops.aten
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# Below the dispatcher's Python key, a view's lazy conjugate or sign would be ignored.
_MATERIALISED = {
    aten._conj.default: aten._conj_physical.default,
    aten._neg_view.default: aten.neg.default,
}
_libraries = []


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        with torch.inference_mode(host.is_inference()):
            self = torch.Tensor._make_wrapper_subclass(
                cls,
                host.shape,
                host.stride(),
                host.storage_offset(),
                dtype=host.dtype,
                device=DEVICE,
            )
        self.host = host
        return self

    def __repr__(self):
        return f"OnDevice({self.host})"

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        twin.__dict__ |= {name: value for name, value in vars(self).items() if name != "host"}
        return twin

    def __format__(self, spec):
        return format(self.host, spec)

    def tolist(self):
        return self.host.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert a {DEVICE} tensor to numpy; use Tensor.cpu() first")
        return self.host.numpy(force=True)

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _run(operator, *args, **(kwargs or {}))


def _run(operator, *args, **kwargs):
    operator = _MATERIALISED.get(operator, operator)
    packet = operator.overloadpacket
    if packet is not aten.copy_:
        checked = (args[0], args[2:]) if packet in _INDEXING else (args, kwargs)
        for x in pytree.tree_leaves(checked):
            if isinstance(x, torch.Tensor) and not isinstance(x, OnDevice):
                written = operator._schema.is_mutable and x is args[0]
                if x.dim() or written:
                    raise RuntimeError(f"{operator} found tensors on two devices, {DEVICE} and cpu")
    generator, leaves = kwargs.get("generator"), kwargs.get("device") == torch.device("cpu")
    if generator is not None and not leaves:
        raise RuntimeError(f"{operator} on {DEVICE} was given a generator on {generator.device}")
    if kwargs.get("device") is not None:
        kwargs["device"] = torch.device("cpu")
    given = {id(x.host): x for x in pytree.tree_leaves((args, kwargs)) if isinstance(x, OnDevice)}
    args, kwargs = pytree.tree_map_only(OnDevice, lambda x: x.host, (args, kwargs))
    if packet is aten._to_copy or not operator._schema.is_mutable:
        given = {}
    result = operator(*args, **kwargs)
    if leaves or (packet is aten.copy_ and id(result) not in given):
        return result
    return pytree.tree_map_only(
        torch.Tensor, lambda x: given[id(x)] if id(x) in given else OnDevice(x), result
    )


def install():
    backend_registration._setup_privateuseone_for_python_backend(DEVICE.partition(":")[0])
    library = torch.library.Library("aten", "IMPL")
    _libraries.append(library)
    factories = "empty.memory_format empty_strided arange arange.start arange.start_step linspace"
    for name in f"{factories} logspace eye eye.m scalar_tensor full zeros ones rand randn".split():
        packet, _, overload = name.partition(".")
        operator = getattr(getattr(aten, packet), overload or "default")
        library.impl(name, lambda *a, _op=operator, **k: _run(_op, *a, **k), "PrivateUse1")
    library.impl("_copy_from", lambda a, b, _=False: _run(aten.copy_.default, b, a), "PrivateUse1")
    _treat_as_a_gpu()


def _treat_as_a_gpu():
    """Give the device kernels, which are the CPU's, so that all the code around them runs."""
    from diffinv import values

    values._PLAIN = (*values._PLAIN, OnDevice)
    from diffinv.kernels import backend

    kind, compile_kernel = DEVICE.partition(":")[0], backend.compile_kernel

    class Kernel:
        def __init__(self, program, dtype, device_type):
            self.kernel, self.device_type = compile_kernel(program, dtype, "cpu"), device_type

        def __getattr__(self, name):
            return getattr(self.kernel, name)

        def __call__(self, count, buffers, *rest):
            strays = [name for name, x in buffers.items() if x.device.type != self.device_type]
            assert not strays, f"a kernel on {self.device_type} was given {strays} from elsewhere"
            self.kernel(count, {name: getattr(x, "host", x) for name, x in buffers.items()}, *rest)

    backend._BACK_ENDS[kind], backend.compile_kernel = backend._BACK_ENDS["cpu"], Kernel
