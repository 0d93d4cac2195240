"""Gives a daemon's page a token, and names it in the config."""

import secrets
from pathlib import Path

from adapters.host.config_edit import ConfigEdit
from adapters.host.files import PRIVATE_FOLDER, make_folder, replace_file
from adapters.tomlfile import validate
from adapters.web.settings import PageSettings
from tieline_core.errors import located

TOKEN_FILE = "web.token"


def protect_page(config: Path, credentials: Path) -> Path | None:
    """Returns the token's file, or `None` if the page is switched off. A token is never replaced.

    `credentials` lies beside `config`. Raises `InputError`.
    """
    edit = ConfigEdit(config)
    table = {"token_file": f"{credentials.name}/{TOKEN_FILE}"} | edit.values.get("page", {})
    common = {key: value for key, value in table.items() if key in PageSettings.model_fields}
    page = validate(common, PageSettings, config)  # A daemon checks the keys of its own.
    if not (page.enabled and page.token_file):
        return None
    if page.token_file.parent == credentials.absolute() and not page.token_file.exists():
        make_folder(credentials, PRIVATE_FOLDER)
        replace_file(page.token_file, f"{secrets.token_hex(32)}\n".encode())
    with located(config, "page.token_file"):
        page.token()
    edit.update("page", table)
    edit.save()
    return page.token_file
