"""fastiv's compiled kernels: plain arrays in, plain arrays out. Private to fastiv.

``kernels`` is the Cython build that suits this processor. Its functions are serial and release
the GIL. They take a design matrix as a list of terms, side by side:

- A list of axes is their row-wise tensor product. An axis is a piecewise polynomial basis,
  ``(values, breaks, segments, table, width, step)``. Two breaks mean equal cells. In cell ``c``,
  the ``width`` functions from column ``c * step`` on are non-zero, and ``table[c, k, j]``
  multiplies ``position**k`` in the j-th of them. Positions run from -1/2 to 1/2, the table's last
  axis is padded with zeros to a multiple of four, and a table with one cell serves all cells.
- A tuple ``(columns, shifts, scales)`` is the columns ``(column - shift) * scale``. ``None``
  stands for a column of ones. Such a tuple may also stand for any axis of a product but the first.
- A dict with ``terms``, ``codes`` and ``tables`` is those terms' columns, less the row of each
  table that the row's code for it picks.

The Numba kernels are in modules of their own, so that Numba loads only when one is needed.
"""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

if not find_spec(f"{__name__}.baseline"):
    raise ImportError(
        f"The copy of fastiv in {Path(__file__).parent.parent} is not built: its kernels are not "
        "compiled for this Python. Python prefers a copy in the current folder to an installed "
        "one, so after 'pip install .' start it from another folder. To work in this one, run "
        "'pip install --editable .' there."
    )

from . import baseline as kernels

if not TYPE_CHECKING and kernels.has_avx2() and find_spec(f"{__name__}.avx2"):
    kernels = import_module(f"{__name__}.avx2")

__all__ = ["kernels"]
