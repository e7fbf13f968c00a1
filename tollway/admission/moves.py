"""An operator's migration, which is made whether or not it pays."""

from collections.abc import Sequence

import numpy as np

from tollway.admission.availability import Availability
from tollway.admission.booking import Booking
from tollway.admission.events import Step
from tollway.admission.ledger import Ledger
from tollway.admission.replanning import Replanner
from tollway.errors import TollwayError, quoted


class MoveRefused(TollwayError):
    """A request cannot move as asked. The message says why."""


def move(
    step: Step, availability: Availability, row: int, positions: Sequence[int], target: int
) -> None:
    """Move the functions at `positions` of one request to `target`, all in one step."""
    ledger, network = step.ledger, step.network
    booking, place = ledger.running.booking(network, row), quoted(network.datacenter_names[target])
    moving = [position for position in positions if booking.datacenters[position] != target]
    if not moving:
        name = quoted(network.function_names[booking.functions[positions[0]]])
        raise MoveRefused(f"{name} already runs in {place}")
    for count, position in enumerate(moving, 1):
        if obstacle := _obstacle(ledger, availability, booking, moving[:count], target):
            name = quoted(network.function_names[booking.functions[position]])
            raise MoveRefused(f"{name} cannot move to {place}: {obstacle}")

    datacenters = [target if at in moving else old for at, old in enumerate(booking.datacenters)]
    faults = map(availability.function_fault, booking.functions, datacenters)
    if fault := availability.end_fault(booking) or next(filter(None, faults), None):
        raise MoveRefused(f"the request cannot move to {place}: {fault}")
    planner = Replanner(ledger, availability)
    relocation = planner.through(booking, datacenters)
    if relocation is None:
        bound = f" within {booking.max_delay:g} ms" if booking.max_delay < np.inf else ""
        raise MoveRefused(f"no route through {place} carries {booking.bandwidth:g} Mbps{bound}")
    planner.take(booking, relocation)
    planner.book(step, {row: relocation})


def _obstacle(
    ledger: Ledger, availability: Availability, booking: Booking, moving: Sequence[int], target: int
) -> str | None:
    """What keeps the last of `moving` from joining the others there."""
    network = ledger.network
    function, origin = booking.functions[moving[-1]], booking.datacenters[moving[-1]]
    if not availability.can_move(function, origin):
        is_unmanaged = network.migratable[function]
        return "its function host has no agent" if is_unmanaged else "it is not migratable"
    if np.isinf(network.intact.processing_cost[function, target]):
        return "it does not run there"
    if closure := availability.closure(function, target):
        return closure
    arriving = np.bincount([booking.functions[at] for at in moving], minlength=len(network.size))
    needed = network.size @ np.maximum(arriving - ledger.idle[:, target], 0)
    if needed > ledger.free[target]:
        free = (ledger.free[target] - needed + network.size[function]) * network.size_unit
        return (
            f"no instance is idle there, and {free:g} of the "
            f"{network.size_ghz[function]:g} GHz that a new one needs are free"
        )
    return None
