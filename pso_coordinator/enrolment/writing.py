"""Writes files that a running broker or daemon may read at any moment."""

import os
import stat
import tempfile
from pathlib import Path

PRIVATE = 0o600
PUBLIC = 0o644


def replace_file(
    path: Path, content: bytes, mode: int = PRIVATE, owner: tuple[int, int] | None = None
) -> None:
    """Whole or not at all. A file that exists keeps its own mode and owner."""
    path = path.resolve()
    if path.exists():
        old = path.stat()
        mode, owner = stat.S_IMODE(old.st_mode), (old.st_uid, old.st_gid)
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=".draft-")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
            file.flush()
            os.fchmod(descriptor, mode)
            if owner and os.geteuid() == 0:
                os.fchown(descriptor, *owner)
            os.fsync(descriptor)
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)
