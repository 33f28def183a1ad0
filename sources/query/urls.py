"""A database's URL: where it is kept, what it identifies, and how it is kept out of messages."""

import os
import re
from collections.abc import Callable
from importlib.util import find_spec
from typing import TYPE_CHECKING
from urllib.parse import quote, quote_plus, unquote

from prefect_reliability.schemas.errors import InputError

if TYPE_CHECKING:
    from sqlalchemy import URL, Engine

SecretReader = Callable[[str], str]
"""Gives the value of the Secret block so named."""

_EXAMPLE = "Write it like postgresql://user:password@host/database"
_PASSWORD_OPTION = r"(?i)\b(?:\w*password|pwd|passwd|\w*token|\w*secret)=(\{[^}]*\}|[^;&]*)"


class DatabaseError(InputError):
    """The database cannot be used, whatever the query."""


class DatabaseUrl:
    """A SQLAlchemy URL that does not show itself. `name` is the config's name for whatever uses it."""

    def __init__(self, name: str, text: str) -> None:
        self.name, self._text = name, text.strip()
        parsed = _parsed(self._text)
        if parsed is None:
            raise self._unusable(f"SQLAlchemy cannot read it. {_EXAMPLE}.")
        # The password ends at its first @, so the rest of it would be sent to a name server as the host.
        if _has_stray_at(self._text, parsed):
            raise self._unusable("it has more than one @. In a password, write @ as %40 and % as %25.")
        self._url = _with_installed_driver(parsed)

    @classmethod
    def find(
        cls, name: str, env: str | None, block: str | None, secret: SecretReader | None
    ) -> "DatabaseUrl":
        """The URL in the environment variable `env`, or in the Secret block `block`."""
        if block:
            if secret is None:
                raise DatabaseError(f"{name}: its URL is in the block {block!r}, which only a flow can read.")
            return cls(name, secret(block))
        if text := os.environ.get(env or ""):
            return cls(name, text)
        remedy = f"Set the environment variable {env}" if env else "Set `url_env` or `url_block`"
        raise DatabaseError(f"{name}: there is no database URL. {remedy}.")

    @property
    def identity(self) -> str:
        """What tells this database from another. A new password or driver does not change it."""
        url = self._url
        options = sorted(
            re.sub(_PASSWORD_OPTION, "", f"{key}={value}")
            for key, values in url.normalized_query.items()
            for value in values
        )
        return repr((url.get_backend_name(), url.username, url.host, url.port, url.database, options))

    def engine(self) -> "Engine":
        import sqlalchemy

        try:
            return sqlalchemy.create_engine(self._url, hide_parameters=True, poolclass=sqlalchemy.NullPool)
        except ImportError as error:
            wanted = "the `postgres` extra" if error.name == "psycopg" else f"the package {error.name!r}"
            reason = f"its driver is not installed. Install {wanted}."
        except Exception:
            reason = f"SQLAlchemy cannot use it. {_EXAMPLE}."
        raise self._unusable(
            reason
        )  # Outside the handler, so that an error that quotes the URL is not attached.

    def redacted(self, message: str) -> str:
        """The first line of a driver's message, without the URL's user, password and options."""
        url = self._url
        options = [value for values in url.normalized_query.values() for value in values]
        passwords = [url.password or "", *re.findall(_PASSWORD_OPTION, unquote(self._text))]
        passwords += re.findall(r"://[^:/]*:(.*)@", self._text)
        secrets = {url.username or "", *options, *passwords, *(one.strip("{}") for one in passwords)}
        secrets |= {part.partition("=")[2].strip("{}") for value in options for part in value.split(";")}
        forms = {form for one in secrets if one for form in (one, quote(one, safe=""), quote_plus(one))}
        for form in sorted(forms, key=len, reverse=True):
            # Masking a short one inside other words would garble the message, and so spell it out.
            pattern = re.escape(form) if len(form) >= 8 else rf"(?<!\w){re.escape(form)}(?!\w)"
            message = re.sub(pattern, "***", message)
        return message.strip().partition("\n")[0][:300]

    def _unusable(self, reason: str) -> DatabaseError:
        return DatabaseError(f"{self.name}: the database URL is set, but {reason}")

    def __repr__(self) -> str:
        return f"DatabaseUrl({self.name!r})"


def _parsed(text: str) -> "URL | None":
    import sqlalchemy

    try:
        return sqlalchemy.make_url(text)
    except (sqlalchemy.exc.ArgumentError, ValueError):
        return None


def _has_stray_at(text: str, url: "URL") -> bool:
    """Whether an @ follows the password's, other than in an option of a URL that is otherwise whole."""
    if url.password is None:
        return False
    rest = text.partition("://")[2].partition(":")[2].partition("@")[2]
    address, _, options = rest.partition("?")
    return "@" in address or ("@" in options and bool(url.host) and not url.database)


def _with_installed_driver(url: "URL") -> "URL":
    """SQLAlchemy's default driver for PostgreSQL differs between its versions, and hosts hand out `postgres://`."""
    if url.drivername not in ("postgresql", "postgres"):
        return url
    driver = "psycopg2" if find_spec("psycopg2") and not find_spec("psycopg") else "psycopg"
    return url.set(drivername=f"postgresql+{driver}")
