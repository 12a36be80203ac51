"""The inbox files of one camera that have been measured."""

from floodeye.store.database import Database


class TakenFiles:
    def __init__(self, database: Database, camera: str) -> None:
        self._database = database
        self._camera = camera

    def find(self, name: bytes) -> tuple[str, str] | None:
        """The stamp and digest that the file had when it was taken."""
        rows = self._database.execute(
            "SELECT stamp, digest FROM taken_files WHERE camera = ? AND name = ?",
            self._camera,
            name,
        )
        return rows[0] if rows else None

    def add(self, name: bytes, stamp: str, digest: str) -> None:
        self._database.execute(
            "INSERT OR REPLACE INTO taken_files (camera, name, stamp, digest) VALUES (?, ?, ?, ?)",
            self._camera,
            name,
            stamp,
            digest,
        )
