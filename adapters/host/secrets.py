"""Passwords, tokens and keys come from files, and are masked wherever text is logged."""

import os
import re
from pathlib import Path

from tieline_core.errors import InputError

MASK = "***"

_CREDENTIAL_PREFIX = "tieline_"  # systemd's name for a file in the units' `LoadCredential=` folder
_URL_LOGIN = re.compile(r"(?<=://)[^/\s]+(?=@)")
_URL_PARAMETER = re.compile(
    r"([?&][\w.-]{0,32}(?:token|key|secret|password|auth|sig|signature)=)[^&\s'\"]+", re.IGNORECASE
)
_known: set[str] = set()


def find_credential(path: Path) -> Path:
    """Prefer systemd's private copy of the file, so that only root needs to read the original."""
    if folder := os.environ.get("CREDENTIALS_DIRECTORY"):
        for name in (_CREDENTIAL_PREFIX + path.name, path.name):
            if (copy := Path(folder, name)).is_file():
                return copy
    return path


def read_secret(path: Path) -> str:
    """Read the file's single line, and mask it in all later logs. Raises `InputError`."""
    secret = _text_of(path).strip()
    if not secret or not secret.isprintable():
        raise InputError("must hold the secret alone, on one line of UTF-8 text", path)
    register_secret(secret)
    return secret


def read_secret_lines(path: Path) -> list[str]:
    """As `read_secret`, for a file with a secret on each line. A line may be a `#` comment."""
    lines = (line.strip() for line in _text_of(path).splitlines())
    secrets = [line for line in lines if line and not line.startswith("#")]
    if not secrets or not all(map(str.isprintable, secrets)):
        raise InputError("must hold one entry on each line, as UTF-8 text", path)
    for secret in secrets:
        register_secret(secret)
    return secrets


def _text_of(path: Path) -> str:
    try:
        return find_credential(path).read_bytes().decode("utf-8-sig")
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None
    except UnicodeDecodeError:
        raise InputError("is not UTF-8; save the file as UTF-8", path) from None


def register_secret(secret: str) -> None:
    if secret:
        _known.add(secret)


def mask(text: str) -> str:
    """Hide the registered secrets, and any login or token inside a URL."""
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, MASK)
    return _URL_PARAMETER.sub(rf"\1{MASK}", _URL_LOGIN.sub(MASK, text))
