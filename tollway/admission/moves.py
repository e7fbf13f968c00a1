"""An operator's migration, which is made whether or not it pays."""

from collections.abc import Sequence

import numpy as np

from tollway.admission.availability import Availability
from tollway.admission.booking import Booking
from tollway.admission.capacity import Demand
from tollway.admission.events import Step
from tollway.admission.replanning import Replanner, terms_of
from tollway.errors import TollwayError, quoted


class MoveRefused(TollwayError):
    """A request cannot move as asked. The message says why."""


def move(
    step: Step,
    availability: Availability,
    row: int,
    positions: Sequence[int],
    target: int,
    pin: bool | None,
) -> None:
    """Move the functions at `positions` of one request to `target`, all in one step.

    As in a drain, idle instances there are released if the move needs their capacity. `pin` sets or
    clears the request's pin, also if it runs there already.
    """
    ledger, network = step.ledger, step.network
    booking, place = ledger.running.booking(network, row), quoted(network.datacenter_names[target])
    if not booking.functions:
        raise MoveRefused("the request has no function to move")
    moving = [position for position in positions if booking.datacenters[position] != target]
    if pin is not None:
        pinned = booking._replace(details=booking.details._replace(pinned=pin))
        step.ledger = ledger = ledger.amend(row, pinned)
        step.revised.append(booking.id)
        if not moving:
            return
    if not moving:
        name = quoted(network.function_names[booking.functions[positions[0]]])
        raise MoveRefused(f"{name} already runs in {place}")
    datacenters = [target if at in moving else old for at, old in enumerate(booking.datacenters)]
    obstacles = {at: _obstacle(availability, booking, at, target) for at in moving}
    demand, planner = Demand.moving(booking, datacenters), Replanner(ledger, availability)
    if not any(obstacles.values()) and (
        shortage := planner.left_for(booking).instance_shortage(demand, releasing=True)
    ):
        obstacles[shortage.at] = shortage.in_words(network)
    if demand.breaks_apart:
        obstacles[moving[-1]] = (
            "the request is to be kept apart, and it would have two functions there"
        )
    for position, obstacle in obstacles.items():
        if obstacle:
            name = quoted(network.function_names[booking.functions[position]])
            raise MoveRefused(f"{name} cannot move to {place}: {obstacle}")

    faults = map(availability.function_fault, booking.functions, datacenters)
    fault = availability.end_fault(booking) or availability.health.instances.get(booking.id)
    if fault := fault or next(filter(None, faults), None):
        raise MoveRefused(f"the request cannot move to {place}: {fault}")
    relocation = planner.through(booking, datacenters)
    if relocation is None:
        raise MoveRefused(
            f"no route through {place} carries {terms_of(booking)}"
            + planner.access_shortage(booking, datacenters)
        )
    planner.take(booking, relocation)
    planner.book(step, {row: relocation})


def _obstacle(
    availability: Availability, booking: Booking, position: int, target: int
) -> str | None:
    """What keeps one function from moving there, however much room there is."""
    network = availability.network
    function, origin = booking.functions[position], booking.datacenters[position]
    if not availability.can_move(function, origin):
        is_unmanaged = network.migratable[function]
        return "its function host takes no changes now" if is_unmanaged else "it is not migratable"
    if np.isinf(network.intact.processing_cost[function, target]):
        return "it does not run there"
    return availability.closure(function, target)
