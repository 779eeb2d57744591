"""numba's disk cache, with a damaged file taken for a missing one.

numba unpickles whatever it finds and hands the object code to LLVM, which a flipped byte can crash.
Here each file starts with the digest of the rest, and nothing is unpickled unless that matches.
"""

import contextlib
import hashlib
import pickle
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

_DIGEST_BYTES = hashlib.sha256().digest_size
_watchers: list[Callable[[], None]] = []


@contextlib.contextmanager
def watching_misses(callback: Callable[[], None]) -> Iterator[None]:
    """`callback` is called just before any kernel is compiled that the cache lacks."""
    _watchers.append(callback)
    try:
        yield
    finally:
        _watchers.remove(callback)


class CheckedCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        names: Any = self._impl
        stamp = names.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, names.filename_base, stamp)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # numba's own key ignores NUMBA_BOUNDSCHECK, and so hands out code of the other kind.
        config: Any = numba.config  # pyright: ignore[reportPrivateImportUsage]
        return *super()._index_key(sig, codegen), bool(config.BOUNDSCHECK)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        loaded = super().load_overload(sig, target_context)
        for callback in _watchers if loaded is None else ():
            callback()
        return loaded

    def save_overload(self, sig: Any, data: Any) -> None:
        # A kernel that cannot be saved, as on a full disk, still runs.
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


class _CheckedFiles(IndexDataCacheFile):
    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        # A rebuilt index reuses file names, so for a while one can hold another signature's code.
        saved_key, data = super().load(key) or (None, None)
        return data if saved_key == key else None

    def _load_index(self) -> dict[Any, str]:
        return self._read(self._index_path) or {}

    def _save_index(self, overloads: dict[Any, str]) -> None:
        self._write(self._index_path, overloads)

    def _load_data(self, name: str) -> Any:
        return self._read(self._data_path(name))

    def _save_data(self, name: str, data: Any) -> None:
        self._write(self._data_path(name), data)

    def _read(self, path: str) -> Any:
        try:
            content = Path(path).read_bytes()
        except OSError:
            return None
        digest, body = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        return pickle.loads(body) if digest == self._digest(body) else None

    def _write(self, path: str, value: Any) -> None:
        body = self._dump(value)
        with self._open_for_write(path) as file:
            file.write(self._digest(body) + body)

    def _digest(self, body: bytes) -> bytes:
        """A file from another numba, or for another source, fails to match too."""
        origin = repr((numba.__version__, self._source_stamp)).encode()
        return hashlib.sha256(origin + body).digest()
