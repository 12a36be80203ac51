"""The centre's database, in SQLite or PostgreSQL. See docs/centre-storage.md."""

from floodeye.centre.store.database import StoreError
from floodeye.centre.store.store import Store, open_store

__all__ = ["Store", "StoreError", "open_store"]
