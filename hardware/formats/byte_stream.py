"""A file's bytes from start to end, unzipped if it is gzipped."""

import gzip
import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from ...core.errors import PhotonlockError

_PIECE = 1 << 22


class ByteStream:
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            status = path.stat()
            if stat.S_ISDIR(status.st_mode):
                raise PhotonlockError(f"{path} is a folder, not a file")
            if not stat.S_ISREG(status.st_mode):
                raise PhotonlockError(f"{path} is a pipe or a device: save it to a file first")
            self._file = path.open("rb")
            self.gzipped = self._file.peek(2)[:2] == b"\x1f\x8b"
        except FileNotFoundError:
            raise PhotonlockError(f"{path} does not exist") from None
        except OSError as error:
            raise PhotonlockError(f"cannot read {path}: {error.strerror}") from None
        self._content = gzip.GzipFile(fileobj=self._file) if self.gzipped else self._file
        self._length = status.st_size
        self.position = 0
        """Bytes read or skipped so far, after unzipping."""
        self.share_read = 0.0
        self.cut = False
        """Whether the gzip stream was found to end early."""

    def read(self, count: int) -> bytes:
        """The next `count` bytes, or all that are left."""
        pieces: list[bytes] = []
        while count > 0 and (piece := self._read_piece(count)):
            pieces.append(piece)
            count -= len(piece)
        return b"".join(pieces)

    def skip(self, count: int) -> None:
        """Pass over `count` bytes, or all that are left."""
        if not self.gzipped:
            step = max(0, min(count, self._length - self.position))
            self.position = self._file.seek(step, os.SEEK_CUR)
            return
        while count > 0 and (piece := self._read_piece(count)):
            count -= len(piece)

    def close(self) -> None:
        self._content.close()
        self._file.close()

    def _read_piece(self, count: int) -> bytes:
        try:
            # Unlike read, read1 hands over what was unzipped before a cut.
            piece = self._content.read1(min(count, _PIECE))
        except EOFError:
            self.cut = True
            return b""
        except (zlib.error, gzip.BadGzipFile) as error:
            raise PhotonlockError(f"{self._path} is a damaged gzip file: {error}") from None
        except OSError as error:
            raise PhotonlockError(f"cannot read {self._path}: {error.strerror}") from None
        self.position += len(piece)
        self.share_read = min(1.0, self._file.tell() / max(1, self._length))
        return piece


@contextmanager
def opened_at(path: Path, position: int) -> Iterator[ByteStream]:
    with closing(ByteStream(path)) as stream:
        stream.skip(position)
        yield stream
