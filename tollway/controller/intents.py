"""What the engine has decided, by positions, as the data plane takes it, by names."""

import numpy as np

from tollway.admission.flow import Flow
from tollway.admission.ledger import Ledger
from tollway.controller.dataplane import FlowIntent, InstanceCounts
from tollway.controller.matches import MatchReservation
from tollway.topology.network import Network


def flow_intent(network: Network, flow: Flow, reservation: MatchReservation) -> FlowIntent:
    switch_name = network.switch_names.__getitem__
    return FlowIntent(
        reservation.source,
        reservation.destination,
        tuple([network.function_names[each] for each in flow.functions]),
        tuple([network.datacenter_names[each] for each in flow.datacenters]),
        tuple([tuple(map(switch_name, segment)) for segment in flow.route or ()]) or None,
        flow.bandwidth,
        reservation.match,
    )


def instance_counts(ledger: Ledger) -> InstanceCounts:
    network, counts = ledger.network, ledger.live + ledger.idle
    return {
        (network.datacenter_names[datacenter], network.function_names[function]): counts.item(
            function, datacenter
        )
        for function, datacenter in np.argwhere(counts).tolist()
    }
