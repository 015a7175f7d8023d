"""Files that appear whole or not at all."""

import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Self

from ..runtime.host_memory import readable


def check_writable(path: Path, size: int) -> None:
    folder = path.resolve().parent
    if not folder.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}; create it first")
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise ValueError(f"cannot write {path}: it is a folder, a device or read-only; choose another name")
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}; choose another folder") from error
    if size > (free := shutil.disk_usage(folder).free):
        raise ValueError(f"cannot write {path}: it needs {readable(size)}, and its disk has {readable(free)} free")


class Staging:
    """Writes several files out of sight, then renames them into place one straight after another.

    On Linux they have no name until then, so even a kill leaves nothing behind.
    """

    def __init__(self) -> None:
        self._cleanup = contextlib.ExitStack()
        self._files: list[tuple[BinaryIO, Path, Path]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):  # closing retries the write that has already failed
            self._cleanup.close()

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[BinaryIO]:
        target = path.resolve()
        hidden = target.with_name(f".gpsample-{secrets.token_hex(6)}.tmp")
        self._cleanup.callback(hidden.unlink, missing_ok=True)
        try:
            file = self._cleanup.enter_context(os.fdopen(self._create(hidden), "w+b"))
            yield file
            file.flush()
            os.fsync(file.fileno())
        except OSError as error:
            raise OSError(error.errno, f"{error.strerror or error}; nothing was written", str(path)) from error
        self._files.append((file, hidden, target))

    @staticmethod
    def _create(hidden: Path) -> int:
        if hasattr(os, "O_TMPFILE") and Path("/proc/self/fd").is_dir():
            with contextlib.suppress(OSError):  # not every file system has them
                return os.open(hidden.parent, os.O_TMPFILE | os.O_RDWR, 0o666)
        return os.open(hidden, os.O_CREAT | os.O_EXCL | os.O_RDWR | getattr(os, "O_BINARY", 0), 0o666)

    def publish(self) -> None:
        for file, hidden, target in self._files:
            if not hidden.exists():
                descriptors = os.open("/proc/self/fd", os.O_RDONLY)
                self._cleanup.callback(os.close, descriptors)
                os.link(str(file.fileno()), hidden, src_dir_fd=descriptors, follow_symlinks=True)
            file.close()
            if target.exists():
                shutil.copymode(target, hidden)
        for _, hidden, target in self._files:
            hidden.replace(target)
