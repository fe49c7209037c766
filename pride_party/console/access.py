"""Who may use the console: the one browser that has opened its link."""

import secrets
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from enum import StrEnum

from starlette.middleware.base import RequestResponseEndpoint
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from pride_party.console.rendering import CONTENT_SECURITY_POLICY, notice

LINK_MINUTES = 60
"""How long a link works if nobody opens it."""

SESSION_HOURS = 12
"""How long a person stays signed in."""

LINK_PATH = "/sign-in/"

_MOST_FORM_BYTES = 2**18
"""The largest form, which leaves room for the largest plan."""

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": CONTENT_SECURITY_POLICY,
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",  # Under no-referrer, a form's Origin would be "null".
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}

_NEW_LINK = "For a new link, start `pride-party console` again."


class Right(StrEnum):
    """What a link grants, beyond reading the site's records and results."""

    ASK = "ask"
    APPROVE = "approve"


def _new_secret() -> str:
    return secrets.token_urlsafe(32)


def _is_same(given: object, secret: str) -> bool:
    return isinstance(given, str) and secrets.compare_digest(given.encode(), secret.encode())


@dataclass
class Access:
    """One person's link and session. Both live in this process's memory alone."""

    person: str
    rights: Collection[Right]
    scheme: str
    hosts: Collection[str]
    """Each value of the Host header that names this console."""
    cookie_name: str
    clock: Callable[[], float] = time.time
    link_secret: str = field(default_factory=_new_secret, repr=False)
    form_secret: str = field(default_factory=_new_secret, repr=False)
    """What each form carries, and no other site's page can know."""
    _session_secret: str = field(default_factory=_new_secret, repr=False)
    _session_ends: float = 0.0

    def __post_init__(self) -> None:
        self._link_ends = self.clock() + 60 * LINK_MINUTES

    def sign_out(self) -> None:
        self._session_ends = 0.0

    async def guard(self, request: Request, serve: RequestResponseEndpoint) -> Response:
        """The answer to any `request`. Only one that passes every check is given to `serve`."""
        response = self._refusal_of_source(request)
        if response is None and request.url.path.startswith(LINK_PATH):
            response = self._sign_in(request)
        response = response or self._refusal_of_stranger(request) or await serve(request)
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)
        return response

    def _refusal_of_source(self, request: Request) -> Response | None:
        """Refuse another host's name, as in DNS rebinding, and another origin's page."""
        host = request.headers.get("host", "").lower()
        if host not in self.hosts:
            return notice(400, "Wrong address", "Use the address that is in your link.")
        own_origin = f"{self.scheme}://{host}"
        if request.headers.get("origin", own_origin) != own_origin:
            return notice(403, "Refused", "That request came from another site's page.")
        return None

    def _sign_in(self, request: Request) -> Response:
        given = request.url.path.removeprefix(LINK_PATH)
        is_valid = _is_same(given, self.link_secret) and self.clock() < self._link_ends
        if not is_valid or request.method != "GET":
            text = f"It has been used, or is over {LINK_MINUTES} minutes old. {_NEW_LINK}"
            return notice(403, "This link does not work", text)
        self._link_ends = 0.0
        self._session_ends = self.clock() + 3600 * SESSION_HOURS
        response: Response = RedirectResponse("/", 303)
        if request.headers.get("sec-fetch-site") == "cross-site":
            # After a click on another site, a browser keeps a strict cookie from a redirect.
            response = notice(200, "Signed in", "The requests open in a moment.")
            response.headers["Refresh"] = "0; url=/"
        is_secure = self.scheme == "https"
        response.set_cookie(
            self.cookie_name,
            self._session_secret,
            secure=is_secure,
            httponly=True,
            samesite="strict",
        )
        return response

    def _refusal_of_stranger(self, request: Request) -> Response | None:
        has_cookie = _is_same(request.cookies.get(self.cookie_name), self._session_secret)
        if not has_cookie or self.clock() >= self._session_ends:
            return notice(403, "Not signed in", f"Open the link that you were given. {_NEW_LINK}")
        return None

    async def checked_form(self, request: Request, right: Right | None) -> dict[str, str]:
        """The fields of a form from this console's own page, if the link grants the `right`."""
        length = request.headers.get("content-length", "")
        if not length.isdecimal() or int(length) > _MOST_FORM_BYTES:
            raise ForbiddenError(f"A form takes up to {_MOST_FORM_BYTES:,} bytes. Shorten it.")
        form = await request.form(max_files=0)
        if not _is_same(form.get("form_secret"), self.form_secret):
            raise ForbiddenError("That form is not from this console. Load its page again.")
        if right:
            self.require(right)
        return {name: str(value) for name, value in form.items()}

    def require(self, right: Right) -> None:
        """Raise `ForbiddenError` unless the link grants this `right`."""
        if right not in self.rights:
            raise ForbiddenError(f"Your link does not let you {right}. That needs --may {right}.")


class ForbiddenError(Exception):
    """A signed-in browser has asked for something that it may not do."""
