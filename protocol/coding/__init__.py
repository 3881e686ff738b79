"""Linear algebra over GF(2^8), with the polynomial 0x11D, on NumPy arrays of uint8.

The arithmetic is done by the fastest kernel that this machine runs, which KERNEL names.
"""

from .kernels import KERNEL
from .matrices import multiply, row_reduce, solve
from .subspace import Subspace

__all__ = ["KERNEL", "Subspace", "multiply", "row_reduce", "solve"]
