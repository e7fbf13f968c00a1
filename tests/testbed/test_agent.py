"""`tollway agent` on the machines of a plain Mininet network, which knows nothing of Tollway."""

import json
import signal
import sys

import pytest

from tests.support import TOLLWAY, make_scenario, run_tollway
from tests.testbed.manual import as_checkout
from tests.testbed.support import wait_until
from tests.testbed.test_manual import MininetPrompt
from tollway.testbed.functions import word_filter

NETWORK = """
from mininet.cli import CLI
from mininet.net import Mininet
from mininet.node import RemoteController

net = Mininet(controller=None)
net.addController("c0", RemoteController, ip="127.0.0.1", port=6653)
options = {"protocols": "OpenFlow13", "datapath": "user", "failMode": "secure"}
s1, s2 = (net.addSwitch(name, **options) for name in ("s1", "s2"))
net.addLink(s1, s2, port1=1, port2=1)
for name, switch, port in [("ann", s1, 11), ("bob", s1, 12), ("cy", s2, 13)]:
    net.addLink(net.addHost(name, ip=f"172.20.5.{port}/24"), switch, port2=port)
control = net.addHost("control", ip=None, inNamespace=False)
for number, switch in enumerate([s1, s2], 1):
    machine = net.addHost(f"m{number}", ip=None)
    for port in (20, 21, 22):
        net.addLink(machine, switch, port2=port)
    near, far = ({"ip": f"172.21.{number}.{last}/24"} for last in (2, 1))
    net.addLink(machine, control, params1=near, params2=far)
net.start()
for host in net.hosts:
    host.cmd("sysctl net.ipv6.conf.all.disable_ipv6=1")
    for interface in host.intfNames():
        host.cmd(f"ethtool -K {interface} tx off")
for number in (1, 2):
    net[f"m{number}"].cmd(f"ip address replace 172.21.{number}.2/24 dev m{number}-eth3")
    control.cmd(f"ip address replace 172.21.{number}.1/24 dev control-eth{number - 1}")
CLI(net)
net.stop()
"""
# The server answers only when it is told to, so the answer passes only a NAT that knows of it.
SERVER = """
import os, socket, time
server = socket.socket(type=socket.SOCK_DGRAM)
server.bind(("", 7000))
_, client = server.recvfrom(99)
print(client[0], flush=True)
for _ in range(3000):
    time.sleep(0.1)
    if os.path.exists("answer"):
        server.sendto(b"answered", client)
"""
CLIENT = """
import os, socket, time
client = socket.socket(type=socket.SOCK_DGRAM)
while not os.path.getsize("server.txt"):
    client.sendto(b"?", ("172.20.5.13", 7000))
    time.sleep(0.1)
print("asked", flush=True)
print(client.recv(99).decode())
"""
FUNCTIONS = [
    {"name": "nat", "size": 1, "pool": "172.20.5.192/30"},
    {"name": "proxy", "size": 1},
    {
        "name": "words",
        "size": 1,
        "program": {
            "mode": "wire",
            "command": [sys.executable, word_filter.__file__, "{config}"],
            "per_instance": True,
        },
    },
]
SECRETS = {"dc1": "the first data centre's secret", "dc2": "the second data centre's secret"}
SETTINGS = "ip -d link; ip address; ip route; nft list ruleset; tc qdisc; lsns -t net -n -o NS"


def write_files(folder):
    scenario = make_scenario([("s1", "s2", {"ports": (1, 1)})], ["s1", "s2"])
    scenario = scenario.model_dump(exclude_none=True) | {"functions": FUNCTIONS}
    scenario["hosts"] = [
        {"name": name, "switch": switch, "port": port, "ip": f"172.20.5.{port}"}
        for name, switch, port in [("ann", "s1", 11), ("bob", "s1", 12), ("cy", "s2", 13)]
    ]
    for cost, datacenter in enumerate(scenario["datacenters"], 1):
        datacenter["functions"] = {
            each["name"]: {"processing_cost": cost, "instantiation_cost": 1, "port": port}
            for port, each in enumerate(FUNCTIONS, 20)
        }
    files = {
        "net.json": json.dumps(scenario),
        "agents.txt": "".join(f"{name}: {secret}\n" for name, secret in SECRETS.items()),
        "wrong.txt": "dc1: not the secret of any data centre",
        "network.py": NETWORK,
        "server.py": SERVER,
        "client.py": CLIENT,
        "server.txt": "",
    }
    for name, text in files.items():
        (folder / name).write_text(text)


class Lab:
    def __init__(self, machine):
        self.folder = machine.folder
        write_files(self.folder)
        script = "sh examples/private_ovs.sh python network.py"
        self.mininet = MininetPrompt(machine, script, as_checkout(self.folder))
        self.type = self.mininet.type

    def read(self, name):
        return path.read_text() if (path := self.folder / name).exists() else ""

    def wait_for(self, name, text):
        try:
            wait_until(lambda: text in self.read(name) or "tollway: " in self.read(name), 180)
        finally:
            assert text in self.read(name)

    def start(self, node, name, command):
        (self.folder / f"{name}.log").unlink(missing_ok=True)
        self.type(f"{node} {command} >{name}.log 2>&1 & echo $! >{name}.pid")

    def stop(self, node, name, number):
        self.type(f"{node} kill -{int(number)} $(cat {name}.pid); wait $(cat {name}.pid)")

    def serve(self):
        options = "--state net.db --slot-seconds 0 --agent-secrets agents.txt"
        options += " --policy online --algorithm auction"
        self.start("control", "serve", f"tollway serve net.json --openflow 0.0.0.0:6653 {options}")
        self.wait_for("serve.log", "serving")

    def start_agent(self, number, secrets="agents.txt"):
        """Nothing listens at the first address."""
        words = [f"tollway agent net.json --datacenter dc{number} --secrets {secrets}"]
        words += [f"--controller 172.21.{number}.1:{port}" for port in (6654, 6653)]
        words += [f"--interface {f['name']}=m{number}-eth{at}" for at, f in enumerate(FUNCTIONS)]
        self.start(f"m{number}", f"dc{number}", " ".join(words))

    def rest(self, path, body=None):
        (self.folder / "body.json").write_text(json.dumps(body))
        data = "" if body is None else "-d @body.json"
        self.type(f"sh curl -s {data} localhost:8080/v1/{path} >answer.json")
        return json.loads(self.read("answer.json"))

    def ask(self, name, source, chain, destination="cy", protocol="any"):
        body = {"id": name, "source": source, "destination": destination, "function": chain}
        terms = {"bandwidth": 50, "duration": 9, "match": {"protocol": protocol}}
        return self.rest("requests", body | terms)

    def places(self, name):
        record = self.rest(f"requests/{name}")
        return record["state"] == "active" and {each["datacenter"] for each in record["placements"]}

    def wait_until_healthy(self):
        def is_healthy():
            state = self.rest("state")
            return all(
                each["health"] == "up" for each in state["switches"] + state["function_hosts"]
            )

        wait_until(is_healthy)

    def wait_for_ping(self, source):
        ping = f"{source} ping -c 1 -W 1 172.20.5.13"
        wait_until(lambda: " 1 received" in self.type(ping), seconds=60)


@pytest.mark.mininet
def test_two_machines_serve_one_controller_through_restarts_and_leave_nothing(machine):
    lab = Lab(machine)
    as_found = lab.type(f"m1 {SETTINGS}")
    lab.start_agent(1, "wrong.txt")
    lab.start_agent(2)
    lab.serve()
    lab.wait_for("dc1.log", "refuses this agent: its secret for 'dc1' is wrong")
    lab.wait_for("dc2.log", "has accepted this agent")

    # The cheaper data centre has no agent, and the other works.
    wait_until(lambda: lab.ask("first", "ann", "nat").get("admitted"), seconds=60)
    assert lab.places("first") == {"dc2"}
    lab.stop("m1", "dc1", signal.SIGTERM)
    lab.start_agent(1)
    lab.wait_for("dc1.log", "has accepted this agent")
    lab.wait_until_healthy()

    # A connection keeps its address from the pool through a restart and a move between machines.
    lab.type("cy python server.py >server.txt &")
    lab.type("ann python client.py >client.txt &")
    lab.wait_for("client.txt", "asked")
    assert lab.read("server.txt") == "172.20.5.193\n"
    lab.stop("control", "serve", signal.SIGKILL)
    lab.serve()
    lab.wait_until_healthy()
    wait_until(
        lambda: "id" in lab.rest("requests/first/migrate", {"datacenter": "dc1"}), seconds=60
    )
    assert lab.places("first") == {"dc1"}
    (lab.folder / "answer").touch()
    lab.wait_for("client.txt", "answered")

    assert lab.ask("second", "bob", "words>proxy>nat")["admitted"]
    assert lab.places("second") == {"dc1"}
    assert "172.20.5.192/30 are in use" in str(lab.ask("third", "ann", "nat", "bob"))
    assert [each["request"] for each in lab.rest("instances")] == ["second"]
    lab.type("cy python -m http.server 8000 >/dev/null 2>&1 &")
    fetch = "bob curl -sm 5 172.20.5.13:8000/client.txt"
    wait_until(lambda: "answered" in lab.type(fetch), seconds=60)

    # Both sides restart. The next agent follows the killed one at once, and serves its requests.
    lab.stop("control", "serve", signal.SIGTERM)
    lab.stop("m1", "dc1", signal.SIGKILL)
    lab.start_agent(1)
    lab.wait_for("dc1.log", "is up")
    lab.serve()
    wait_until(lambda: "answered" in lab.type(fetch), seconds=60)
    assert lab.places("first") == lab.places("second") == {"dc1"}

    # The requests leave a machine that has fallen silent.
    lab.type("m1 ip link set m1-eth3 down")
    wait_until(lambda: lab.places("first") == lab.places("second") == {"dc2"}, seconds=60)
    assert "its agent has been away for over 10 s" in lab.read("serve.log")
    lab.stop("m1", "dc1", signal.SIGKILL)
    lab.type("m1 ip link set m1-eth3 up")
    lab.wait_for_ping("ann")
    lab.stop("m2", "dc2", signal.SIGTERM)
    lab.wait_for("serve.log", "its agent has been stopped")
    wait_until(lambda: lab.type(f"m1 {SETTINGS}") == as_found)
    assert not [each for each in machine.processes() if "machine" in each or "word_" in each]
    logs = "".join(map(lab.read, ("serve.log", "dc1.log", "dc2.log")))
    assert "Traceback" not in logs and "'s secret" not in logs


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"--datacenter": "dc3"}, "unknown data centre 'dc3'"),
        ({"--interface": "nats=eth0"}, "unknown function 'nats'; did you mean 'nat'?"),
        ({"--interface": "eth0"}, "expected FUNCTION=INTERFACE"),
        ({"--interface": "nat=eth1"}, "an interface of its own"),
        ({"--controller": "127.0.0.1:99999"}, "expected HOST:PORT, not"),
        ({"--secrets": "wrong.txt", "--datacenter": "dc2"}, "has no line for 'dc2'"),
        ({"--secrets": "net.json"}, "net.json"),
    ],
)
def test_wrong_options_are_named(change, expected, tmp_path):
    write_files(tmp_path)
    options = {"--datacenter": "dc1", "--controller": "127.0.0.1:1", "--secrets": "agents.txt"}
    options |= {"--interface": "nat=eth0"} | change
    words = [word for pair in options.items() for word in pair]
    others = ["--interface", "proxy=eth1", "--interface", "words=eth2"]
    done = run_tollway("agent", "net.json", *words, *others, cwd=tmp_path, expect=2)
    assert expected in done.stderr


@pytest.mark.mininet
def test_an_interface_that_cannot_be_used_is_named(machine):
    write_files(machine.folder)
    agent = [*TOLLWAY, "agent", "net.json", "--datacenter", "dc1", "--secrets", "agents.txt"]
    agent += ["--controller", "127.0.0.1:1"]
    agent += [f"--interface={each['name']}=eth{at}" for at, each in enumerate(FUNCTIONS)]
    assert "unknown interface 'eth0'" in machine.run(*agent, expect=2).stderr
    pairs = "".join(f"link add eth{at} type veth\n" for at in range(3))
    machine.run("ip", "-batch", "-", stdin=pairs)
    assert "run `ip link set eth0 up`" in machine.run(*agent, expect=2).stderr
    machine.run("ip", "-batch", "-", stdin="".join(f"link set eth{at} up\n" for at in range(3)))
    first = machine.start(*agent).wait_for("cannot be reached: Connection refused")
    first.wait_for("Data centre dc1 is up: nat on eth0")
    assert "another agent uses the interface eth0" in machine.run(*agent, expect=1).stderr
    assert first.stop() == 0 and not [each for each in machine.processes() if "tollway" in each]
