"""The switches' side of the data plane alone, with tables that a test fills by hand."""

import threading
from collections import defaultdict

from tests.testbed.support import wait_until
from tollway.controller.openflow.monitoring.cabling import AgentHost
from tollway.controller.openflow.network import SwitchNetwork
from tollway.topology.health import Health
from tollway.topology.inventory import Inventory


def hosts_of_an_agent(inventory):
    return {
        name: AgentHost(inventory.switches[each.switch].dpid, each.ports[0])
        for name, each in inventory.attachments.items()
    }


class Watch:
    def __init__(self, scenario, address=("127.0.0.1", 0), **options):
        self.scenario, self.address, self.options = scenario, address, options
        self.intended = defaultdict(dict)
        self.bed = None
        self.lock = threading.Condition()
        self.start()

    def start(self):
        self.reports, self.macs, self.draining = [], {}, []
        inventory = Inventory(self.scenario)
        self.network = SwitchNetwork(
            inventory,
            self,
            self.lock,
            after_drain=lambda _, remove: self.draining.append(remove),
            listen=self.address,
            on_health=self.reports.append,
            on_mac=lambda switch, port, mac: self.macs.update({(switch, port): mac}),
            **self.options,
        )
        self.address = self.network.address
        self.network.start()
        self.network.set_agent_hosts(hosts_of_an_agent(inventory))
        self.redial()

    def redial(self):
        """By itself, Open vSwitch waits up to 8 s before it dials again."""
        for switch in self.network.names if self.bed else ():
            self.bed.start_switch(switch)

    def stop(self):
        self.network.stop()
        for switch in self.network.names if self.bed and self.bed.is_running() else ():
            self.bed.disconnect_switch(switch)

    def restart(self):
        self.stop()
        self.start()

    def is_transit(self, key):
        return key[:2] == (0, 10)

    @property
    def health(self):
        return self.reports[-1] if self.reports else self.network.health

    def edit(self, scenario):
        with self.lock:
            self.network.set_inventory(Inventory(scenario))

    def wait_until_ready(self):
        wait_until(lambda: all(self.network.status(name).ready for name in self.network.names))

    def wait_until_healthy(self):
        try:
            wait_until(lambda: self.health == Health())
        except AssertionError:
            raise AssertionError(self.health) from None
        self.wait_until_ready()
