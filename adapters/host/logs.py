"""Logging for the daemons: each record is one line on standard error, with secrets masked."""

import logging
import os
import sys

from adapters.host.secrets import mask

LONGEST_LINE = 4000

_SYSLOG_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}
# The adapters report each failure once, so the libraries need not.
_LIBRARY_LEVELS = {
    "pymodbus": logging.CRITICAL,
    "apscheduler": logging.WARNING,
    "asyncio": logging.WARNING,
    "aiohttp.access": logging.WARNING,
}


def configure(verbose: bool = False) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine(journal=_under_journald()))
    level = logging.DEBUG if verbose else logging.INFO
    logging.basicConfig(level=level, handlers=[handler], force=True)
    logging.captureWarnings(capture=True)
    for name, library_level in _LIBRARY_LEVELS.items():
        logging.getLogger(name).setLevel(library_level)
    sys.excepthook = lambda *error: logging.critical("stopped by an error", exc_info=error)


class _OneLine(logging.Formatter):
    """Control characters are escaped, so that a name or payload cannot forge a second record."""

    def __init__(self, *, journal: bool) -> None:
        super().__init__(
            "%(message)s" if journal else "%(asctime)s %(levelname)s %(message)s",
            "%Y-%m-%dT%H:%M:%S%z",
        )
        self._journal = journal

    def format(self, record: logging.LogRecord) -> str:
        text = mask(super().format(record))
        if len(text) > LONGEST_LINE:  # A traceback has its cause at the end.
            text = f"{text[: LONGEST_LINE // 2]} [...] {text[-LONGEST_LINE // 2 :]}"
        line = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
        return f"<{_SYSLOG_PRIORITIES.get(record.levelno, 7)}>{line}" if self._journal else line


def _under_journald() -> bool:
    """Child processes inherit `JOURNAL_STREAM`, so check that it names our own standard error."""
    try:
        stream = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
