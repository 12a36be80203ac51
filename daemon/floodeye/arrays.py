"""Names for the arrays that pass between packages."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# OpenCV's stubs do not carry element types through, so these say it by name alone.
Frame: TypeAlias = NDArray[Any]
"""A picture: uint8, (rows, columns) if grey or (rows, columns, 3) in B, G, R order."""

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]

Mask: TypeAlias = NDArray[Any]
"""Booleans."""

Vectors: TypeAlias = NDArray[Any]
"""Complex numbers, for points or shifts in a plane: x + iy."""
