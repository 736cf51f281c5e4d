"""The arrays and attributes of a store. docs/store.md describes the format."""

from __future__ import annotations

import hashlib
import json
import warnings
from dataclasses import dataclass
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import zarr
from zarr.codecs import TransposeCodec
from zarr.storage import StorePath

from ilcsweep._common.errors import SweepError, Unreachable
from ilcsweep._problem.status import Status
from ilcsweep._problem.variables import FLAGS, Variable
from ilcsweep._store.chunks import CODECS, has_our_codecs
from ilcsweep._store.fingerprint import fingerprint
from ilcsweep._store.location import Location
from ilcsweep._store.tiling import Tiling
from ilcsweep._version import __version__

if TYPE_CHECKING:
    from ilcsweep._input.sweep import Sweep

FORMAT = 1
#: Which corrections the values have had. corrections.py deals with stores from before the last.
REVISION = 2
ROOT = "zarr.json"


@dataclass(frozen=True)
class Header:
    """A store's root document, which has the metadata of all its arrays."""

    document: dict[str, Any]

    @classmethod
    def find(cls, location: Location) -> Header | None:
        """Read the header at `location`, or return None if there is no ilcsweep store there."""
        try:
            document = location.read_json(ROOT)
        except Unreachable:
            raise
        except Exception as error:  # each remote file system raises kinds of its own
            raise SweepError(f"{location} cannot be read: {error}") from None
        attributes = document.get("attributes") if isinstance(document, dict) else None
        if not isinstance(attributes, dict) or not {"format_version", "tile"} <= set(attributes):
            return None
        if attributes["format_version"] != FORMAT:
            raise SweepError(
                f"{location} has store format {attributes['format_version']}, newer than the "
                f"format {FORMAT} of ilcsweep {__version__}. Upgrade ilcsweep."
            )
        return cls(document)

    @classmethod
    def read(cls, location: Location) -> Header:
        if (header := cls.find(location)) is None:
            fault = "is not an ilcsweep store" if location.exists("") else "does not exist"
            raise SweepError(f"{location} {fault}. Give a store that `ilcsweep run` wrote.")
        return header

    @property
    def attributes(self) -> dict[str, Any]:
        return self.document["attributes"]

    @property
    def arrays(self) -> dict[str, Any]:
        return self.document["consolidated_metadata"]["metadata"]

    @property
    def axes(self) -> list[str]:
        return self.attributes["axes"]

    @property
    def maps(self) -> list[str]:
        return self.attributes["variables"]

    @property
    def coordinates(self) -> list[str]:
        """The arrays that label the maps, or keep their data. A user may have added others."""
        dims = {dim for array in self.arrays.values() for dim in array.get("dimension_names") or ()}
        kept = self.attributes.get("coordinates", "").split()
        return [name for name in self.arrays if name in dims or name in kept]

    @property
    def is_saved_by_xarray(self) -> bool:
        """Whether a user made it from our maps, whose attributes it then has. xarray gives each
        array of floats a `_FillValue`, as we never do."""
        maps = (self.arrays[name] for name in self.maps if name in self.arrays)
        return any("_FillValue" in array.get("attributes", ()) for array in maps)

    @property
    def tiling(self) -> Tiling:
        shape = tuple(self.arrays[name]["shape"][0] for name in self.axes)
        return Tiling(shape, tuple(self.attributes["tile"]))

    @property
    def identity(self) -> str:
        """A hash that is the same for two stores exactly when their tiles are interchangeable."""
        text = json.dumps([self.attributes["fingerprint"], self.attributes["tile"]], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()


def declarations(sweep: Sweep) -> dict[str, Any]:
    """Return the attributes that say how to read the maps. No result depends on them."""
    return {"sweep": sweep.text, "uncertain": sweep.uncertain, "cases": list(sweep.cases)}


def description(sweep: Sweep) -> dict[str, Any]:
    """Return the attributes that say which sweep some results are of."""
    return {
        "revision": REVISION,
        **declarations(sweep),
        "axes": list(sweep.axes),
        "variables": list(sweep.variables),
        "fingerprint": fingerprint(sweep),
    }


def attributes_of(name: str, variable: Variable) -> dict[str, Any]:
    """Return the attributes of a map. Those of the flags name their bits, as in CF's rules."""
    bits = {"flag_masks": list(map(int, Status)), "flag_meanings": " ".join(Status.__members__)}
    return {**variable.attributes, **(bits if name in FLAGS else {})}


def layout_fault(header: Header, sweep: Sweep) -> str:
    """Say how a store's maps are not laid out as a run of this sweep leaves them, if they are not.

    Stores from earlier releases lack some variables, which is no fault.
    """
    sizes = {name: len(coordinate.values) for name, coordinate in sweep.coordinates.items()}
    for name in header.maps:
        if name not in header.arrays:
            return f"it lacks {name}"
        if name not in sweep.variables:
            return f"it has {name}"
        array, further = header.arrays[name], sweep.variables[name].dims
        planned = {dim: sizes[dim] for dim in (*sweep.axes, *further)}
        actual = dict(zip(array.get("dimension_names") or (), array["shape"], strict=False))
        if list(actual.items()) != list(planned.items()):
            return f"its {name} has the dimensions {actual}, and not {planned}"
        chunks = array["chunk_grid"]["configuration"]["chunk_shape"]
        if chunks != [*header.attributes["tile"], *(sizes[dim] for dim in further)]:
            return f"the chunks of its {name} are not its tiles"
        if not has_our_codecs(array):
            return f"its {name} is compressed in another way"
    return ""


def skeleton(sweep: Sweep, tiling: Tiling, backend: str) -> dict[str, bytes]:
    """Return every file of a store in which nothing has been computed."""
    files: dict[str, Any] = {}
    coordinates = sweep.coordinates
    attributes = {
        "format_version": FORMAT,
        **description(sweep),
        "versions": {"ilcsweep": __version__} | {p: version(p) for p in ("numpy", "numba", "zarr")},
        "backend": backend,
        "tile": list(tiling.tile),
        "notes": sweep.notes.facts + [f"warning: {text}" for text in sweep.notes.warnings],
    }
    if measured := [name for name, label in coordinates.items() if label.dim]:
        attributes["coordinates"] = " ".join(measured)
    if "seed" in coordinates:  # for the Zarr libraries that cannot read strings
        attributes["seeds"] = coordinates["seed"].values.tolist()
    group = zarr.create_group(files, attributes=attributes)
    for name, coordinate in coordinates.items():
        values = coordinate.values
        group.create_array(
            name,
            shape=values.shape,
            dtype=str if values.dtype.kind == "U" else values.dtype,
            chunks=(min(len(values), 1 << 20),),
            compressors=CODECS,
            dimension_names=[coordinate.dim or name],
            attributes=dict[str, Any](coordinate.attributes),
            config={"write_empty_chunks": True},
        )[:] = values
    nested = list(map(list(sweep.axes).index, sweep.sharing.work_order(sweep.axes)))
    for name, variable in sweep.variables.items():
        further = tuple(len(coordinates[dim].values) for dim in variable.dims)
        # A chunk is laid out as the kernels make it. That saves a copy, and compresses better.
        order = [*range(len(nested), len(nested) + len(further)), *nested]
        group.create_array(
            name,
            shape=tiling.shape + further,
            dtype=variable.dtype,
            chunks=tiling.tile + further,
            filters=[TransposeCodec(order=order)] if order != sorted(order) else None,
            compressors=CODECS,
            fill_value=variable.fill,
            dimension_names=[*sweep.axes, *variable.dims],
            attributes=attributes_of(name, variable),
        )
    with warnings.catch_warnings():  # xarray wants it; Zarr warns that version 3 has no rule for it
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(group.store)
    return {name: buffer.to_bytes() for name, buffer in files.items()}


def open_array(location: Location, name: str, metadata: Any) -> Any:
    """Open one array for reading, given its metadata."""
    return zarr.Array(zarr.AsyncArray(metadata, StorePath(location.zarr_store(), name)))
