"""An invitation: one line of text with which a site can join a federation, once."""

import base64
import json
import zlib
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Self

from pride_protocol.certificates import Credentials, Identity, expiry
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.names import Address

INVITATION_LIFETIME = timedelta(days=7)
"""How long an invitee's certificate is valid."""

_PREFIX = "pride1-"
"""The start of every encoded invitation, by which `decode` finds it in a text."""


@dataclass(frozen=True)
class Invitation:
    """The coordinator's address, and a credential that is good for the one call that joins.

    The party's own key is not in it, but is made at the site.
    """

    coordinator: Address
    credentials: Credentials

    @property
    def name(self) -> str:
        return Identity.of(self.credentials.certificate).name

    def check_date(self) -> None:
        """Refuse an expired invitation. The coordinator's TLS would too, but could not say why."""
        if (end := expiry(self.credentials.certificate)) < datetime.now(UTC):
            raise PrideError(
                f"This invitation expired on {end:%Y-%m-%d}. Ask the coordinator's operator for "
                f"another: pride-coordinator enroll {self.name}"
            )

    def encode(self) -> str:
        """The invitation as one line of text."""
        pems = (self.credentials.authority, self.credentials.certificate, self.credentials.key)
        fields = json.dumps([str(self.coordinator), *(pem.decode() for pem in pems)])
        return _PREFIX + base64.urlsafe_b64encode(zlib.compress(fields.encode(), 9)).decode()

    @classmethod
    def decode(cls, text: str) -> Self:
        """Read an invitation from the `text` that `encode` gave.

        Line breaks that a mail program added do no harm, and zlib's checksum catches damage.
        """
        try:
            packed = base64.urlsafe_b64decode("".join(text.split()).partition(_PREFIX)[2] + "==")
            address, *pems = json.loads(zlib.decompress(packed))
            credentials = Credentials(*(pem.encode() for pem in pems))
            Identity.of(credentials.certificate)
            return cls(Address.parse(address), credentials)
        except (ValueError, TypeError, AttributeError, zlib.error):
            raise UsageError(
                f'This is not a whole invitation. Give all of the text that starts with "{_PREFIX}"'
                ", as `pride-coordinator enroll` printed it, or a file that holds it."
            ) from None
