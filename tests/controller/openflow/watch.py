"""The switches' side of the data plane alone, with tables that a test fills by hand."""

import threading
from collections import defaultdict

from tests.testbed.support import wait_until
from tollway.controller.openflow.monitoring.cabling import AgentHost
from tollway.controller.openflow.network import SwitchNetwork
from tollway.controller.openflow.peers import NetworkPeers
from tollway.controller.openflow.reconciler import Reconciler
from tollway.controller.openflow.scheduler import Scheduler
from tollway.controller.openflow.transport.applications import Applications, OtherApps
from tollway.controller.openflow.transport.server import OpenFlowServer
from tollway.topology.health import Health
from tollway.topology.inventory import Inventory


def hosts_of_an_agent(inventory):
    return {
        name: AgentHost(inventory.switches[each.switch].dpid, each.ports[0])
        for name, each in inventory.attachments.items()
    }


class TablesByHand(defaultdict):
    """Stands in for the desired state."""

    def __init__(self):
        super().__init__(dict)
        self.tables, self.macs = self, {}

    def learn_mac(self, end, mac, vlan):
        self.macs[end.switch, end.port] = mac

    def set_features(self, *_):
        pass

    def take_messages(self):
        return {}


class Watch:
    def __init__(
        self,
        scenario,
        address=("127.0.0.1", 0),
        framework="os-ken",
        apps=(),
        apps_address=("127.0.0.1", 0),
        shared=False,
    ):
        self.scenario, self.address, self.shared = scenario, address, shared
        self.applications = framework, OtherApps(apps, apps_address)
        self.intended = TablesByHand()
        self.bed = None
        self.lock = threading.Condition()
        self.start()

    def start(self):
        self.reports, self.macs = [], self.intended.macs
        self.macs.clear()
        inventory = Inventory(self.scenario)
        server = OpenFlowServer(self.address, None, Applications(*self.applications))
        self.peers = NetworkPeers(inventory, server, on_health=self.reports.append)
        self.network, self.scheduler = SwitchNetwork(self.peers, self.lock), Scheduler(self.lock)
        self.reconciler = Reconciler(self.network, self.intended, self.scheduler, self.shared)
        self.address = server.address
        self.edit(self.scenario)
        server.start(self.peers)
        self.scheduler.start()
        self.peers.set_agent_hosts(hosts_of_an_agent(inventory))
        self.redial()

    def redial(self):
        """By itself, Open vSwitch waits up to 8 s before it dials again."""
        for switch in self.peers.inventory.switches if self.bed else ():
            self.bed.start_switch(switch)

    def stop(self):
        self.scheduler.stop()
        self.peers.server.stop()
        for switch in self.peers.inventory.switches if self.bed and self.bed.is_running() else ():
            self.bed.disconnect_switch(switch)

    def restart(self):
        self.stop()
        self.start()

    @property
    def health(self):
        return self.reports[-1] if self.reports else self.peers.monitor.health

    def edit(self, scenario):
        with self.lock:
            self.reconciler.set_inventory(Inventory(scenario))

    def wait_until_ready(self):
        wait_until(
            lambda: all(self.peers.status(name).ready for name in self.peers.inventory.switches)
        )

    def wait_until_healthy(self):
        try:
            wait_until(lambda: self.health == Health())
        except AssertionError:
            raise AssertionError(self.health) from None
        self.wait_until_ready()
