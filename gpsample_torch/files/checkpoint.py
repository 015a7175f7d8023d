"""The file from which a run resumes: an SQLite database of facts and results. docs/checkpoints.md gives the format."""

import contextlib
import hashlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from .atomic import check_writable

FORMAT_VERSION = 1

_APPLICATION_ID = int.from_bytes(b"gpsc")
_PIECE = 2**26  # bytes; SQLite takes no value above a gigabyte
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT);
CREATE TABLE results (key BLOB, piece INTEGER, checksum BLOB, data BLOB, PRIMARY KEY (key, piece));
COMMIT;
"""


def _checksum(key: bytes, piece: int, data: bytes) -> bytes:
    digest = hashlib.sha256(key + piece.to_bytes(8))
    digest.update(data)
    return digest.digest()


class CheckpointFile:
    """Each change is one transaction, so a kill leaves it whole or absent. No connection stays open."""

    def __init__(self, path: Path) -> None:
        check_writable(path, 0)
        self.path = path.resolve()
        with self._transaction() as database:
            owner, version, pages = (
                database.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version", "page_count")
            )
            if not pages:
                database.executescript(_SCHEMA)
            elif owner != _APPLICATION_ID:
                raise sqlite3.DatabaseError("it belongs to another program")
            elif version != FORMAT_VERSION:
                raise ValueError(
                    f"{path} has format version {version}, and this release reads {FORMAT_VERSION}: "
                    "upgrade gpsample_torch"
                )

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with contextlib.closing(sqlite3.connect(self.path)) as database, database:
                yield database
        except sqlite3.Error as error:
            raise ValueError(f"{self.path} cannot serve as a checkpoint ({error}): choose another file") from error

    def first_value(self, name: str, value: str) -> str:
        """What the file holds under `name`, which becomes `value` if it holds nothing."""
        with self._transaction() as database:
            database.execute("INSERT OR IGNORE INTO facts VALUES (?, ?)", (name, value))
            return database.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()[0]

    def keys(self) -> set[bytes]:
        with self._transaction() as database:
            return {key for (key,) in database.execute("SELECT DISTINCT key FROM results")}

    def read(self, key: bytes, size: int) -> bytearray | None:
        """None, unless all `size` bytes are there as they were written."""
        data = bytearray()
        with self._transaction() as database:
            rows = database.execute("SELECT checksum, data FROM results WHERE key = ? ORDER BY piece", (key,))
            for piece, (checksum, part) in enumerate(rows):
                if not isinstance(part, bytes) or checksum != _checksum(key, piece, part):
                    return None
                data += part
        return data if len(data) == size else None

    def write(self, key: bytes, data: bytes) -> None:
        with self._transaction() as database:
            for piece, start in enumerate(range(0, len(data), _PIECE)):
                part = data[start : start + _PIECE]
                row = key, piece, _checksum(key, piece, part), part
                database.execute("INSERT OR REPLACE INTO results VALUES (?, ?, ?, ?)", row)
