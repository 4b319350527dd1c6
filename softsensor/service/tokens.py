"""The tokens that open a unit's lab book."""

import re

from softsensor.config.schema import Config

_TOKEN = re.compile(r"[!-~]{12,}")


def lab_token(config: Config) -> bytes | None:
    """Raises ConfigError."""
    if config.http.lab_token is None:
        return None
    try:
        token = config.http.lab_token.read().get_secret_value()
    except ValueError as error:
        raise config.error("http.lab_token", str(error)) from None
    if not _TOKEN.fullmatch(token):
        raise config.error("http.lab_token", "use 12 or more ASCII letters, digits or punctuation, with no spaces.")
    return token.encode()
