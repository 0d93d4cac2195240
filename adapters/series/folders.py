"""The files that a path stands for: itself, those in a drop folder, or those a pattern matches."""

import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from tieline_core.errors import InputError
from tieline_core.series import SeriesMissing

_UNFINISHED = (".tmp", ".part", ".partial", ".crdownload", ".download", ".swp", "~")

Version = tuple[int, ...]


def files_at(place: Path) -> list[tuple[Path, Version]]:
    """Newest first, each with a version that changes whenever the file does."""
    try:
        if place.is_file():
            paths: Iterable[Path] = [place]
        elif place.is_dir():
            paths = list(filter(_is_finished, place.iterdir()))
        elif "*" in str(place):
            fixed = next(folder for folder in place.parents if "*" not in str(folder))
            paths = list(filter(_is_finished, fixed.glob(str(place.relative_to(fixed)))))
        else:
            raise SeriesMissing("does not exist", place)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}", place) from None
    found: list[tuple[Path, Version]] = []
    for path in paths:
        with suppress(OSError):  # It went between the listing and now.
            status = path.stat()
            if stat.S_ISREG(status.st_mode):
                found.append((path, (status.st_mtime_ns, status.st_ctime_ns, status.st_size)))
    if not found:
        raise SeriesMissing("holds no file", place)
    return sorted(found, key=lambda item: (item[1][0], item[0]), reverse=True)


def _is_finished(path: Path) -> bool:
    """Not hidden, not Excel's lock file, and not a download under way."""
    return not path.name.startswith((".", "~$")) and not path.name.lower().endswith(_UNFINISHED)
