"""Project, simulate and tune batches of grid inverters with a current limit, in PyTorch.

The names here, `diffinv.plot` and `diffinv.gym` are the public interface. Each loads on first use.
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, _names = _lazy_loader.attach_stub(__name__, __file__)
# `import *` leaves out the two modules, since `gym` needs an extra.
__all__ = [name for name in _names if name not in ("gym", "plot")]
