"""Names for the arrays that pass between the layers."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]  # floats
Mask = NDArray[Any]  # booleans
Codes = NDArray[Any]  # integers
