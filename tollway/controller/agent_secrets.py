"""The secrets by which a data centre's agent and the controller know each other."""

import hmac
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from tollway.errors import InputError

MIN_SECRET_LENGTH = 16
_MAX_FILE_BYTES = 1 << 20


@dataclass(frozen=True)
class Identity:
    datacenter: str
    secret: str = field(repr=False)

    def proof(self, role: Literal["agent", "controller"], challenges: tuple[str, str]) -> str:
        """Shows that one side knows the secret, without giving it away.

        The challenges are the controller's and the agent's, so a proof fits one connection only.
        """
        text = json.dumps([role, self.datacenter, *challenges])
        return hmac.new(self.secret.encode(), text.encode(), "sha256").hexdigest()


def is_same_proof(expected: str, given: object) -> bool:
    return isinstance(given, str) and given.isascii() and hmac.compare_digest(expected, given)


def read_identities(path: Path) -> dict[str, Identity]:
    """By data centre, from lines `DATACENTER: SECRET`. No error quotes the file."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
        lines = data.decode("utf-8-sig").splitlines()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not text in UTF-8") from None
    if len(data) > _MAX_FILE_BYTES:
        raise InputError(f"{path}: is larger than 1 MB")
    identities: dict[str, Identity] = {}
    for number, line in enumerate(map(str.strip, lines), 1):
        if not line or line.startswith("#"):
            continue
        name, _, secret = map(str.strip, line.rpartition(": "))
        if not name or len(secret) < MIN_SECRET_LENGTH:
            raise InputError(
                f"{path}, line {number}: expected `DATACENTER: SECRET`, with a secret of at least "
                f"{MIN_SECRET_LENGTH} characters"
            )
        if name in identities:
            raise InputError(f"{path}, line {number}: this data centre has a secret already")
        identities[name] = Identity(name, secret)
    if not identities:
        raise InputError(f"{path}: has no line `DATACENTER: SECRET`")
    return identities
