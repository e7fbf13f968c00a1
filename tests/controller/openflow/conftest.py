"""Each module's tests share one testbed, and one controller for each framework."""

from contextlib import chdir

import pytest

from tests.controller.openflow.rig import Rig, ring_scenario
from tests.support import ROOT
from tollway.testbed.launch import start_testbed


@pytest.fixture(scope="module")
def scenario():
    return ring_scenario("firewall", "nat", "ids", "plain")


@pytest.fixture(scope="module")
def framework():
    return "os-ken"


@pytest.fixture(scope="module")
def module_rig(scenario):
    rig = Rig(scenario)
    with chdir(ROOT), start_testbed(scenario, rig.address) as rig.bed:
        yield rig
        rig.fabric.stop()


@pytest.fixture
def rig(module_rig, framework):
    if module_rig.options.get("framework", "os-ken") != framework:
        module_rig.options["framework"] = framework
        module_rig.restart()
    module_rig.wait_until_ready()
    yield module_rig
    module_rig.end_all()


@pytest.fixture
def bed(rig):
    return rig.bed
