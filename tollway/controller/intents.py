"""What the engine has decided, by positions, as the data plane and the store take it, by names."""

from typing import NamedTuple

import numpy as np

from tollway.admission.booking import Booking
from tollway.admission.ledger import Ledger
from tollway.admission.requests import NONE
from tollway.controller.dataplane import InstanceCounts, Intent
from tollway.controller.matches import MatchReservation, port_match
from tollway.topology.inventory import Inventory
from tollway.topology.network import Network

GONE = ""
"""The data centre of an interrupted request whose instance an edit has removed."""


class LiveRequest(NamedTuple):
    """One running request, as the engine and as the data plane see it."""

    booking: Booking
    intent: Intent

    @property
    def assigned_port(self) -> int | None:
        return None if self.booking.match else self.intent.match.destination_port

    @property
    def reservation(self) -> MatchReservation:
        intent = self.intent
        return MatchReservation(
            intent.source, intent.destination, intent.match, assigned=not self.booking.match
        )


def with_intent(
    network: Network, inventory: Inventory, booking: Booking, assigned_port: int | None
) -> LiveRequest:
    switch_name, datacenters = network.switch_names.__getitem__, network.datacenter_names
    intent = Intent(
        booking.details.source_host or inventory.ends[switch_name(booking.source)],
        booking.details.destination_host or inventory.ends[switch_name(booking.destination)],
        tuple([network.function_names[each] for each in booking.functions]),
        tuple([GONE if each == NONE else datacenters[each] for each in booking.datacenters]),
        tuple([tuple(map(switch_name, segment)) for segment in booking.route or ()]) or None,
        booking.bandwidth,
        booking.match or port_match(assigned_port),
        booking.details.config or {},
    )
    return LiveRequest(booking, intent)


def instance_counts(ledger: Ledger) -> InstanceCounts:
    counts, network = ledger.live + ledger.idle, ledger.network
    return {
        (network.datacenter_names[column], network.function_names[row]): counts.item(row, column)
        for row, column in np.argwhere(counts).tolist()
    }
