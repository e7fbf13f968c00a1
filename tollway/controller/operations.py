"""The changes to running requests: a tick, an end, a migration, an amendment and a drain."""

import logging

import numpy as np

from tollway.admission.amendments import Amendment
from tollway.admission.booking import Booking
from tollway.admission.engine import Engine
from tollway.admission.requests import Config, Moment, in_slots
from tollway.controller import customers
from tollway.controller.dataplane import DataplaneError, Intent
from tollway.controller.edits import as_problems
from tollway.controller.failures import Conflict, NotFound, Unavailable
from tollway.controller.function_config import check_config
from tollway.controller.records import (
    LIVE_STATES,
    RUNNING_STATES,
    AmendmentBody,
    Json,
    RequestRecord,
    Revision,
)
from tollway.controller.transactions import OperationResult, TransactionManager, slots_of
from tollway.errors import InputError, TollwayError, quoted, unknown
from tollway.topology.clock import format_time, parse_time
from tollway.topology.scenario import Scenario

log = logging.getLogger(__name__)


def tick(transactions: TransactionManager, slots: int = 1, adjust: bool = True) -> None:
    try:
        result = transactions.run(
            "tick", lambda working_copy: OperationResult([working_copy.tick(adjust, slots)])
        )
    except DataplaneError as error:
        log.warning("the policy's adjustment is left out in this slot: %s", error)
        # Requests must expire on time, also while a migration cannot be steered.
        result = transactions.run(
            "tick", lambda working_copy: OperationResult([working_copy.tick(False, slots)])
        )
    step = result.steps[-1]
    counts = len(step.ended), step.total("migrate"), step.total("release"), step.total("create")
    log.log(
        logging.INFO if any(counts) else logging.DEBUG,
        "slot %d begins: %d expired, %d migrated; instances: %d released, %d created",
        step.slot, *counts,
    )  # fmt: skip


def start_due(transactions: TransactionManager) -> None:
    transactions.run("start", lambda working_copy: OperationResult([working_copy.start_due()]))


def end(transactions: TransactionManager, request_id: str) -> RequestRecord:
    """End a request now. A scheduled one is cancelled, and one that is over stays as it is."""
    if transactions.reader.get(request_id).state in LIVE_STATES:
        transactions.run(
            "end", lambda working_copy: OperationResult([working_copy.end(request_id)])
        )
        log.info("request %s ended early", quoted(request_id))
    return _read_back(transactions, request_id)


def migrate(
    transactions: TransactionManager,
    request_id: str,
    datacenter: str,
    function: str | None,
    position: int | None,
    pin: bool | None,
) -> RequestRecord:
    """Move a request in one step: the whole of it, or the function with this name or position."""
    record = transactions.reader.get(request_id)
    datacenters = transactions.committed.engine.ledger.network.datacenter_index
    if datacenter not in datacenters:
        raise InputError(f"datacenter: {unknown('data centre', datacenter, datacenters)}")
    _require_running(record)
    positions = _positions_to_move(record, function, position)

    def operation(working_copy: Engine) -> OperationResult:
        step = working_copy.migrate(request_id, datacenters[datacenter], positions, pin)
        revision = Revision() if pin is None else Revision(pinned=pin)
        return OperationResult([step], subjects={request_id: revision})

    transactions.run("migrate", operation)
    outcome = {None: "moved to", True: "is pinned in", False: "is not pinned, and runs in"}[pin]
    log.info("request %s %s %s", quoted(request_id), outcome, quoted(datacenter))
    return _read_back(transactions, request_id)


def amend(
    transactions: TransactionManager,
    request_id: str,
    body: AmendmentBody,
    customer: customers.Customer | None = None,
) -> RequestRecord:
    record = transactions.reader.get(request_id)
    if record.state != "scheduled":
        _require_running(record)
    committed, match = transactions.committed, transactions.matches[request_id].match
    booking, network = committed.engine.booking(request_id), committed.engine.ledger.network
    intent = Intent.of(booking, network, committed.inventory, match)
    if customer:  # Its host may be another's by now.
        customer.check_ends(transactions.committed.inventory, intent.source, intent.destination)
    config: Config | None = None
    if body.config:
        inventory = transactions.committed.inventory
        checked = check_config(inventory, intent.functions, intent.destination, body.config)
        # Empty settings take a function back to its defaults.
        config = {name: {} for name in body.config if intent.config.get(name)} | checked
    if body.renew and not record.as_it_is().get("renew"):
        raise InputError("renew: only a new request can become a subscription")
    now = committed.moment(transactions.now())
    start = now.start_of(body.start_slot, body.start)
    if booking.is_scheduled:
        duration = _booked_slots(now, committed.engine.scenario, record, booking, body, start)
    else:
        duration = _slots_from_start(transactions, record, body.duration) if body.duration else None
    amendment = Amendment(duration, body.bandwidth, body.payment, config, body.reply_bandwidth)
    amendment = amendment._replace(stops_renewing=body.renew is False, start_slot=start)

    def operation(working_copy: Engine) -> OperationResult:
        old = working_copy.booking(request_id)
        step = (customers.amend if customer else Engine.amend)(working_copy, request_id, amendment)
        new = working_copy.booking(request_id)
        transactions.matches.require_free(request_id, slots_of(new))
        terms = _new_terms(record, old, new, step.slot)
        if start is not None:
            terms["start_slot"] = new.start
            if now.clock:
                terms["start_time"] = terms["start"] = format_time(now.clock.time_at(start))
        return OperationResult([step], subjects={request_id: terms})

    if transactions.run("amend", operation).total("amend"):
        log.info("request %s was changed", quoted(request_id))
    return _read_back(transactions, request_id)


def drain(transactions: TransactionManager, datacenter: str, drained: bool) -> Json:
    """Start or end a drain. Asking again changes nothing, and shows what is left."""
    engine = transactions.committed.engine
    before = [each.id for each in _placed_in(engine, _index_of(engine, datacenter))]
    transactions.run(
        "drain", lambda working_copy: OperationResult([working_copy.drain(datacenter, drained)])
    )
    shown = describe_drain(transactions, datacenter)
    staying = {each["id"] for each in shown["staying"]}
    moved = [name for name in before if name not in staying] if drained else []
    log.info(
        "%s is %s: %d requests moved, %d must stay",
        quoted(datacenter), "drained" if drained else "open again", len(moved), len(staying),
    )  # fmt: skip
    return shown | {"moved": moved}


def describe_drain(transactions: TransactionManager, datacenter: str) -> Json:
    engine, staying = transactions.committed.engine, {}
    index, drained = _index_of(engine, datacenter), datacenter in engine.availability.drained_names
    for booking in _placed_in(engine, index) if drained else ():
        refusal = transactions.unsteerable.get(booking.id)
        staying[booking.id] = refusal or _why_it_stays(engine, booking, index)
    return {
        "datacenter": datacenter,
        "drained": drained,
        "moved": [],
        "staying": as_problems(staying),
    }


def _index_of(engine: Engine, datacenter: str) -> int:
    if datacenter not in (known := engine.ledger.network.datacenter_index):
        raise NotFound(unknown("data centre", datacenter, known))
    return known[datacenter]


def _placed_in(engine: Engine, datacenter: int) -> list[Booking]:
    ledger = engine.ledger
    running = ledger.running[(ledger.running.datacenter == datacenter).any(axis=1)]
    scheduled = (each for each in ledger.scheduled.values() if datacenter in each.datacenters)
    return [*running.bookings(ledger.network), *scheduled]


def _why_it_stays(engine: Engine, booking: Booking, datacenter: int) -> str:
    if booking.is_scheduled:
        return booking.cause or "it is booked ahead, and no other way is free in its time"
    if booking.cause:
        return f"it is interrupted: {booking.cause}"
    if fault := engine.availability.end_fault(booking):
        return fault
    network = engine.ledger.network
    for function, place in zip(booking.functions, booking.datacenters, strict=True):
        name = quoted(network.function_names[function])
        if place != datacenter:
            continue
        if not network.migratable[function]:
            return f"{name} is not migratable"
        if not engine.availability.can_move(function, place):
            return f"the function host of {name} takes no changes now"
        if np.isinf(network.processing_cost[function]).all():
            return f"no other data centre can run {name} now"
    apart = ", with its functions kept apart" if booking.apart and booking.functions[1:] else ""
    return f"no other data centre has both the capacity and a route for it{apart}"


def _read_back(transactions: TransactionManager, request_id: str) -> RequestRecord:
    try:
        return transactions.reader.get(request_id)
    except Unavailable as error:  # That would tell the caller that nothing has changed.
        raise TollwayError(f"the change is made, but cannot be shown: {error}") from None


def _require_running(record: RequestRecord) -> None:
    if record.state not in RUNNING_STATES:
        raise Conflict(f"request {quoted(record.id)} is not running: it is {record.state}")


def _slots_from_start(
    transactions: TransactionManager, record: RequestRecord, duration: int | str
) -> int:
    engine, clock, elapsed = transactions.committed.engine, transactions.committed.clock, 0
    if clock and (began := record.as_it_is().get("start_time")) and not record.request.get("renew"):
        elapsed = parse_time(began) - clock.start_of(engine.booking(record.id).start)
    return in_slots(duration, engine.scenario.billing, elapsed)


def _booked_slots(
    now: Moment,
    scenario: Scenario,
    record: RequestRecord,
    old: Booking,
    body: AmendmentBody,
    start: float | None,
) -> int | None:
    """A booking for "2h" stays one for two hours when it moves, even if that takes a slot more."""

    def slots(duration: int | str, start: float | None) -> int:
        return in_slots(duration, scenario.billing, 0 if old.renew else now.elapsed(start))

    duration = body.duration
    if duration is None and slots(record.request["duration"], old.start_slot) == old.duration:
        duration = record.request["duration"]
    return slots(duration, old.start_slot if start is None else start) if duration else None


def _positions_to_move(
    record: RequestRecord, function: str | None, position: int | None
) -> list[int]:
    chain = [place["function"] for place in record.placements]
    if function is not None and function not in chain:
        raise InputError(f"function: {quoted(function)} is not one of {quoted(chain)}")
    if position is not None and (position >= len(chain) or function not in (None, chain[position])):
        raise InputError(f"position: counted from 0, the functions are {quoted(chain)}")
    return [
        index
        for index, name in enumerate(chain)
        if position in (None, index) and function in (None, name)
    ]


def _new_terms(record: RequestRecord, old: Booking, new: Booking, slot: int) -> Revision:
    def outlook(booking: Booking) -> float:
        billing = booking.billing
        to_come = booking.cost_per_slot * (
            booking.duration if booking.is_scheduled else booking.end - slot
        )
        return billing.revenue - to_come - billing.instantiation_cost - billing.migration_cost

    terms: Revision = {
        "duration": new.duration,
        "end": new.end,
        "bandwidth": new.bandwidth,
        "revenue": new.billing.revenue,
        "profit": record.as_it_is()["profit"] + outlook(new) - outlook(old),
    }
    if new.reply_bandwidth != old.reply_bandwidth:
        terms["reply_bandwidth"] = new.reply_bandwidth
    if new.payment is not None:
        terms["payment"] = new.payment
    if new.renew != old.renew:
        terms["renew"] = new.renew
    if new.details.config != old.details.config:
        terms["config"] = new.details.config
    return terms
