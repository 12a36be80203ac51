"""The vertices of a PLY file, in ASCII or binary. Faces are passed over."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np

from floodeye.arrays import Floats
from floodeye.errors import UsageError
from floodeye.fieldwork.limits import check_count

_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_OLD_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES = _OLD_TYPES | {"float": "f4", "double": "f8"}
_TYPES |= {np.dtype(code).name: code for code in _TYPES.values()}
_HEADER_LINES = 1000
# From here on, single precision has steps of over a centimetre.
_SINGLE_PRECISION_M = 2**17


@dataclass
class _Header:
    format: str = ""
    count: int = 0
    types: dict[str, str] = field(default_factory=dict)


def read_ply(path: Path) -> Floats:
    with path.open("rb") as file:
        try:
            header = _read_header(file)
            check_count(path, header.count)
            points = (_ascii if header.format == "ascii" else _binary)(file, header)
        except (ValueError, KeyError):
            raise UsageError(
                f"{path}: not a PLY file that starts with vertices of x, y and z; export it again"
            ) from None
    if len(points) < header.count:
        raise UsageError(
            f"{path}: ends after {len(points):,} of {header.count:,} points; copy it again"
        )
    single = header.format != "ascii" and header.types["x"] == "f4"
    if single and (np.abs(points) > _SINGLE_PRECISION_M).any():
        raise UsageError(
            f"{path}: single precision has rounded its grid coordinates by centimetres or more; "
            "export it with double precision"
        )
    return points


def _read_header(file: BinaryIO) -> _Header:
    header, elements = _Header(), []
    for _ in range(_HEADER_LINES):
        match file.readline(10_000).decode("latin-1").lower().split():
            case ["format", name, _]:
                header.format = name
            case ["element", name, count] if int(count) > 0:
                elements.append(name)
                header.count = header.count or int(count)
            case ["element", *_] if elements:
                elements.append("")
            case ["property", *kind, name] if elements == ["vertex"]:
                header.types[name] = _TYPES[" ".join(kind)]
            case ["end_header"] if elements[:1] == ["vertex"]:
                return header
    raise ValueError


def _ascii(file: BinaryIO, header: _Header) -> Floats:
    columns = [list(header.types).index(axis) for axis in "xyz"]
    with warnings.catch_warnings(action="ignore"):  # about blank lines
        return np.loadtxt(file, usecols=columns, max_rows=header.count, ndmin=2)


def _binary(file: BinaryIO, header: _Header) -> Floats:
    record = np.dtype([(name, _ORDERS[header.format] + t) for name, t in header.types.items()])
    blocks = [np.empty((0, 3))]
    for start in range(0, header.count, 50_000):  # colours and normals are never all held
        vertices = np.fromfile(file, record, min(50_000, header.count - start))
        blocks.append(np.column_stack([vertices[axis].astype(float) for axis in "xyz"]))
    return np.vstack(blocks)
