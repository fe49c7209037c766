"""Filling the console's templates. Jinja2 escapes all text, as some comes from other sites."""

import hashlib
from base64 import b64encode
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.responses import HTMLResponse

_STYLE = (files("pride_party.console") / "templates" / "style.css").read_text("utf-8")

_NOTHING_ELSE = "default-src 'none'; base-uri 'none'; frame-ancestors 'none'"

CONTENT_SECURITY_POLICY = (
    f"{_NOTHING_ELSE}; form-action 'self'; "
    f"style-src 'sha256-{b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()}'"
)
"""A page may have its one style sheet, and send forms to the console. It runs no script."""

REPORT_POLICY = f"{_NOTHING_ELSE}; form-action 'none'; style-src 'unsafe-inline'"
"""The policy for a run's report, which has a style sheet of its own."""


def _cell_text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)


def _time_text(time: str) -> str:
    return f"{time[:10]} {time[11:16]} UTC"


_ENVIRONMENT = Environment(
    loader=PackageLoader("pride_party.console"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.filters |= {"cell": _cell_text, "time": _time_text}
_ENVIRONMENT.globals |= {"style": _STYLE, "access": None, "refresh": 0}


def page(template: str, status: int = 200, /, **values: object) -> HTMLResponse:
    """The `template`, filled with these `values`."""
    return HTMLResponse(_ENVIRONMENT.get_template(f"{template}.html").render(values), status)


def notice(status: int, heading: str, text: str, **values: object) -> HTMLResponse:
    """A page with one message."""
    return page("notice", status, heading=heading, text=text, **values)
