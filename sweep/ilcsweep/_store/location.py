"""Small files in a store, in a folder or at any fsspec URL."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

import fsspec
from zarr.storage import FsspecStore, LocalStore

from ilcsweep._common.errors import SweepError
from ilcsweep._store import outages

#: The ending that Zarr, and we, give a local file until it is whole.
PARTIAL = ".partial"
REQUESTS_AT_ONCE = 16  # to object storage


T = TypeVar("T")
P = ParamSpec("P")


def _through_outages(
    method: Callable[Concatenate[Location, P], T],
) -> Callable[Concatenate[Location, P], T]:
    def patient(location: Location, /, *args: P.args, **options: P.kwargs) -> T:
        return location.patiently(lambda: method(location, *args, **options))

    return patient


@dataclass(frozen=True)
class Location:
    """The place of a store. A local `url` is absolute, so that it means the same to a worker."""

    url: str
    is_local: bool
    #: For how many seconds an outage is waited out.
    patience: float = 0

    @classmethod
    def of(cls, given: str | os.PathLike[str]) -> Location:
        url = os.fspath(given).removeprefix("file://").removeprefix("local://")
        if not url:
            raise SweepError("the store's path is empty. Give one, such as map.zarr.")
        if "://" not in url:
            return cls(os.path.abspath(os.path.expanduser(url)), True)
        try:
            fsspec.url_to_fs(url)
        except (ImportError, ValueError, TypeError) as error:
            raise SweepError(f"{url} cannot be opened: {error}") from None
        return cls(url.rstrip("/"), False)

    def __str__(self) -> str:
        return self.url

    def patient(self) -> Location:
        """Return this location set to wait out outages.

        Call it once the storage has answered, so that a wrong URL is not waited for.
        """
        return replace(self, patience=outages.PATIENCE)

    def patiently(self, action: Callable[[], T]) -> T:
        return outages.patiently(action, self.url, self.patience)

    def require_writable(self) -> None:
        """Refuse the URLs that fsspec opens, but that cannot take the chunks of many workers."""
        if not self.is_local and "::" in self.url:
            raise SweepError(
                f'{self} has "::", which chains file systems, and a store cannot be written '
                "through a chain. Give the URL of the storage itself."
            )

    def zarr_store(self) -> Any:
        """Open the place as a Zarr store, for reading.

        Given the bare path, Zarr would take a local name with "::" for a URL.
        """
        opener = LocalStore if self.is_local else FsspecStore.from_url
        return opener(self.url, read_only=True)

    def _open(self, name: str) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file"), os.path.join(self.url, name)
        system, root = fsspec.url_to_fs(self.url)
        system.invalidate_cache()
        return system, f"{root}/{name}".rstrip("/")

    @_through_outages
    def read(self, name: str) -> bytes | None:
        system, path = self._open(name)
        try:
            return bytes(system.cat_file(path))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def read_json(self, name: str) -> Any:
        """Read a JSON file, or return None if it is missing or damaged."""
        text = self.read(name)
        try:
            return json.loads(text or "")
        except ValueError:
            return None

    @_through_outages
    def write(self, name: str, data: bytes, exclusive: bool = False) -> None:
        """Write a file whole or not at all. If `exclusive`, a file that exists stays as it is."""
        system, path = self._open(name)
        if not self.is_local:
            with contextlib.suppress(FileExistsError):
                system.pipe_file(path, data, mode="create" if exclusive else "overwrite")
            return
        target = Path(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(uuid.uuid4().hex + PARTIAL)
        try:
            draft.write_bytes(data)
            if not (exclusive and target.exists()):
                draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def write_json(self, name: str, value: Any) -> None:
        self.write(name, json.dumps(value).encode())

    @_through_outages
    def names(self, folder: str = "") -> list[str]:
        system, path = self._open(folder)
        try:
            entries = os.listdir(path) if self.is_local else system.ls(path, detail=False)
        except FileNotFoundError:
            return []
        # Object storage lists the marker of an empty folder as if it were inside that folder.
        inside = [entry.rstrip("/") for entry in entries if entry != f"{path}/"]
        return [entry.rpartition("/")[2] for entry in inside]

    @_through_outages
    def exists(self, name: str) -> bool:
        system, path = self._open(name)
        return bool(system.exists(path))

    @_through_outages
    def remove(self, name: str) -> None:
        system, path = self._open(name)
        with contextlib.suppress(FileNotFoundError):
            if not self.is_local:
                # Not `rm`, which takes [, * and ? in the store's name as a pattern.
                with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
                    list(pool.map(system.rm_file, system.find(path)))
            elif os.path.isdir(path):
                shutil.rmtree(path)
            else:
                os.unlink(path)
