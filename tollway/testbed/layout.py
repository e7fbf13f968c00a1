"""From a scenario to the plan of its testbed, wired as the controller expects."""

from tollway.testbed.plan import Bridge, End, Machine, Plan
from tollway.topology import addressing
from tollway.topology.scenario import Scenario


def lay_out(scenario: Scenario, controller: tuple[str, int], name: str, url: str | None) -> Plan:
    wired = addressing.Wiring(scenario)
    switches = [switch.name for switch in scenario.switches]
    hosts = [
        Machine(
            node=addressing.host_name(index),
            place=switch,
            function=None,
            ip=addressing.host_ip(index),
            mirror_ip=addressing.mirror_ip(index),
            attachment=_end(index, addressing.HOST_PORT),
        )
        for index, switch in enumerate(switches)
    ]
    function_hosts = [
        Machine(
            node=host.name,
            place=scenario.datacenters[host.datacenter].name,
            function=scenario.functions[host.function].name,
            ip=addressing.FUNCTION_IP,
            mirror_ip=addressing.FUNCTION_IP,
            attachment=_end(host.switch, host.port),
        )
        for host in wired.function_hosts.values()
    ]
    return Plan(
        name=name,
        controller=controller,
        url=url,
        bridges=[
            Bridge(
                node=addressing.bridge_name(index), name=switch, dpid=addressing.datapath_id(index)
            )
            for index, switch in enumerate(switches)
        ],
        machines=hosts + function_hosts,
        links=[
            (_end(cable.switch, cable.port), _end(cable.other_switch, cable.other_port))
            for cable in wired.cables
        ],
    )


def _end(switch: int, port: int) -> End:
    return End(node=addressing.bridge_name(switch), port=port)
