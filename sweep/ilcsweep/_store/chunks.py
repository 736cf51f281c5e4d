"""A tile's chunk of a map, as the file that Zarr would write.

Going through Zarr's own arrays takes longer than computing the z-domain test, so the codecs are
applied here directly.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc
from zarr.codecs import BloscCodec, Crc32cCodec

from ilckernels.arrays import Array

#: LZ4 writes three times as fast as the default. The checksum is what `info --verify` tests.
_BLOSC = Blosc(cname="lz4", clevel=1, shuffle=Blosc.SHUFFLE)
CODECS = (BloscCodec(cname=_BLOSC.cname, clevel=_BLOSC.clevel, shuffle="shuffle"), Crc32cCodec())


def key_of(name: str, position: Iterable[object]) -> str:
    """Return the key of the chunk at a position in an array's grid of chunks."""
    return "/".join([name, "c", *map(str, position)])


def has_our_codecs(metadata: Any) -> bool:
    """Say whether an array's chunks are encoded in the way that `encode` does it."""
    names = [codec["name"] for codec in metadata["codecs"] if codec["name"] != "transpose"]
    return names == ["bytes", "blosc", "crc32c"]


def encode(metadata: Any, values: Array) -> bytes:
    """Encode one chunk of an array. At the grid's edge it is filled up to the full size."""
    shape = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    dtype = np.dtype(metadata["data_type"]).newbyteorder("<")
    if list(values.shape) != list(shape):
        missing = [(0, size - has) for size, has in zip(shape, values.shape, strict=True)]
        fill = dtype.type(np.ravel(metadata["fill_value"])[0])
        values = np.pad(values, missing, constant_values=fill)
    first = metadata["codecs"][0]
    if first["name"] == "transpose":
        values = values.transpose(first["configuration"]["order"])
    compressed: bytes = _BLOSC.encode(np.ascontiguousarray(values, dtype))
    return compressed + int(google_crc32c.value(compressed)).to_bytes(4, "little")
