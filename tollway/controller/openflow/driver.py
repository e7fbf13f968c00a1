"""The function driver that speaks to an agent. The agent dials in as if it were a switch."""

import json
from collections.abc import Sequence

from tollway.controller.functions import Confirmation, Count, Instance, Move
from tollway.controller.openflow import codec
from tollway.controller.openflow.transport.session import Session

AGENT_DATAPATH_ID = int.from_bytes(b"Tollway\x01")
"""The last byte is the version of the calls below."""

AGENT_SECONDS = 20.0
HEARTBEAT_SECONDS = 0.1


class AgentDriver:
    """Sends each call as one JSON list, its name first, in experimenter messages."""

    def __init__(self, session: Session) -> None:
        self._session = session
        session.name = "the function agent"

    @property
    def is_available(self) -> bool:
        return not self._session.closed.is_set()

    def create(self, counts: Sequence[Count], live: Sequence[Instance]) -> Confirmation:
        return self._call("create", counts, live)

    def move(self, moves: Sequence[Move]) -> Confirmation:
        return self._call("move", moves)

    def release(self, ended: Sequence[Instance]) -> Confirmation:
        return self._call("release", ended)

    def retain(self, live: Sequence[Instance]) -> Confirmation:
        return self._call("retain", live)

    def _call(self, *call: object) -> Confirmation:
        return self._session.request(codec.experimenter(json.dumps(call).encode()), AGENT_SECONDS)
