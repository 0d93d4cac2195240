"""A versioned SQLite file that outlasts a full disk and its own corruption."""

from adapters.database.store import Database, Statement

__all__ = ["Database", "Statement"]
