"""Writes files that a running broker or daemon may read at any moment."""

import hashlib
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from tieline_core.errors import InputError

PRIVATE = 0o600
PUBLIC = 0o644
PRIVATE_FOLDER = 0o700
PUBLIC_FOLDER = 0o755


@contextmanager
def file_errors() -> Iterator[None]:
    """Turn an `OSError` into an `InputError` that names the file."""
    try:
        yield
    except OSError as error:
        hint = "; run this with sudo" if isinstance(error, PermissionError) else ""
        raise InputError(f"{error.strerror}{hint}", error.filename) from None


def make_folder(path: Path, mode: int = PUBLIC_FOLDER) -> None:
    """With its parents, whatever the umask. A folder that exists is left as it is."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(mode, exist_ok=True)
        path.chmod(mode)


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


def hand_to_caller(path: Path) -> None:
    """Give a file to the user who ran sudo, who can then copy it elsewhere."""
    user, group = os.environ.get("SUDO_UID", ""), os.environ.get("SUDO_GID", "")
    if os.geteuid() == 0 and user.isdecimal() and group.isdecimal():
        with suppress(OSError):  # A memory stick may have no owners.
            os.chown(path, int(user), int(group), follow_symlinks=False)


def back_up(path: Path) -> Path:
    """Copy the file to the first free name of the form `NAME.1.bak`."""
    names = (path.with_name(f"{path.name}.{number}.bak") for number in count(1))
    copy = next(name for name in names if not name.exists())
    replace_file(copy, path.read_bytes())
    return copy


def install_file(
    path: Path, text: str, template: str, mode: int = PUBLIC, owner: tuple[int, int] | None = None
) -> None:
    """Write `text`, which was made from the shipped `template`, unless the file was edited.

    The first line holds a checksum of the rest, by which a later run tells its own file from an
    edited one. A copy of the template that was installed by hand counts as unedited too.
    """
    make_folder(path.parent)
    if path.is_symlink() or (path.exists() and _is_edited(path, text, template)):
        ours = path.with_name(f"{path.name}.new")
        print(f"warning: {path} has changes of your own, and is kept. Compare it with {ours.name}.")
        path = ours
    replace_file(path, _stamped(text).encode(), mode, owner)


def _is_edited(path: Path, *unedited: str) -> bool:
    held = path.read_text("utf-8", errors="replace")
    is_intact = held == _stamped(held.partition("\n")[2])
    return not is_intact and _settings(held) not in map(_settings, unedited)


def _stamped(text: str) -> str:
    checksum = hashlib.sha256(text.encode()).hexdigest()[:12]
    return f"# Installed by Tieline ({checksum}). Once you change a setting, it is kept.\n{text}"


def _settings(text: str) -> list[str]:
    return [line for line in map(str.strip, text.splitlines()) if line[:1] not in ("", "#")]
