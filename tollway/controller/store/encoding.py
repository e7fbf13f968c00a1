"""Values as the state file spells them. A change here needs a new format version."""

import io
import math
from typing import Any
from zlib import crc32

import numpy as np
import orjson
from numpy.typing import NDArray

from tollway.admission.flow import Flow
from tollway.admission.requests import Match
from tollway.controller.matches import MatchReservation, port_match
from tollway.controller.records import RequestRecord


def to_json(value: object) -> str:
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY).decode()


def checksum(*texts: str) -> int:
    """SQLite's own check finds a broken structure, but not a changed digit."""
    return crc32("\n".join(texts).encode())


def flow_row(record: RequestRecord, flow: Flow, claim: MatchReservation) -> tuple[object, ...]:
    texts = record.id, record.state, _encode_flow(flow), _encode_claim(claim)
    return record.number, *texts, checksum(*texts)


def _encode_flow(flow: Flow) -> str:
    """Infinity, for no bound on delay, becomes null."""
    return to_json(
        (
            flow.source, flow.destination, flow.functions, flow.datacenters, flow.route,
            flow.bandwidth, flow.max_delay, flow.end, flow.cost_per_slot,
        )
    )  # fmt: skip


def decode_flow(request_id: str, text: str) -> Flow:
    source, destination, functions, sites, route, bandwidth, delay, end, cost = orjson.loads(text)
    return Flow(
        request_id, source, destination, tuple(functions), tuple(sites),
        route and tuple(map(tuple, route)), bandwidth, math.inf if delay is None else delay,
        end, cost,
    )  # fmt: skip


def _encode_claim(claim: MatchReservation) -> str:
    """An assigned port as a number, or the caller's own match."""
    match = claim.match
    return str(match.destination_port) if claim.assigned else match.model_dump_json()


def decode_claim(source: str, destination: str, text: str) -> MatchReservation:
    assigned = text.isdecimal()
    match = port_match(int(text)) if assigned else Match.model_validate_json(text)
    return MatchReservation(source, destination, match, assigned)


def encode_array(array: NDArray[Any]) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def decode_array(npy: bytes) -> NDArray[Any]:
    array: NDArray[Any] = np.lib.format.read_array(io.BytesIO(npy), allow_pickle=False)
    return array
