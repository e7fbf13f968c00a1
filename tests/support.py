"""What tests of every layer share."""

import subprocess
import sys
from pathlib import Path

import pytest

from tollway.topology.scenario import Scenario

ROOT = Path(__file__).parent.parent
TOLLWAY = [sys.executable, "-m", "tollway"]


def public_data(name):
    """A folder of other people's files, kept beside the checkout."""
    folder = ROOT.parent / "shared" / "data" / name
    if not folder.is_dir():
        pytest.skip(f"the public data set {name!r} is not beside this checkout")
    return folder


def run_tollway(*arguments, expect=0, **options):
    command = [*TOLLWAY, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == expect, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def make_scenario(links, sites, functions=None, capacity=100, preinstalled=0):
    """A small scenario. `links` are (end, end) or (end, end, {keys}); `sites` name switches."""
    functions = functions or {"firewall": 4.0}
    offer = {"processing_cost": 1.0, "instantiation_cost": 5.0, "preinstalled": preinstalled}
    switches = dict.fromkeys([*(end for link in links for end in link[:2]), *sites])
    return Scenario.model_validate(
        {
            "version": 1,
            "prices": {"compute": 2.0, "bandwidth": 1.0, "migration": 0.5},
            "functions": [{"name": name, "size": size} for name, size in functions.items()],
            "switches": [{"name": name} for name in switches],
            "links": [{"ends": link[:2], "cost": 0.1, **dict(*link[2:])} for link in links],
            "datacenters": [
                {
                    "name": f"dc{number}",
                    "switch": switch,
                    "link_cost": 0.05,
                    "capacity": capacity,
                    "functions": dict.fromkeys(functions, offer),
                }
                for number, switch in enumerate(sites, 1)
            ],
        }
    )
