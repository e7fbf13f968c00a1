"""TLS for both ends of an OpenFlow connection."""

import ssl
from pathlib import Path
from typing import NamedTuple

from tollway.errors import InputError


class Tls(NamedTuple):
    """PEM files. With an `authority`, the other end must show a certificate that it signed."""

    certificate: Path
    key: Path
    authority: Path | None = None

    def context(self, *, server: bool) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False  # As in Open vSwitch, the authority alone decides.
        context.verify_mode = ssl.CERT_REQUIRED if self.authority else ssl.CERT_NONE
        place = f"{self.certificate} with the key {self.key}"
        try:
            context.load_cert_chain(self.certificate, self.key, password="")
            if self.authority:
                place = str(self.authority)
                context.load_verify_locations(self.authority)
        except OSError as error:
            raise InputError(f"{place}: cannot be used for TLS: {error}") from error
        return context
