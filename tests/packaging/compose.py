"""The Compose file's services, for running without containers."""

import re

import yaml

from tests.support import ROOT

COMPOSE = ROOT / "docker-compose.yml"
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]


def service_command(service, folder):
    """The service's arguments, with each volume's path replaced by one outside a container."""
    words = SERVICES[service]["command"]
    for volume in SERVICES[service]["volumes"]:
        source, target, *_ = re.sub(r"\$\{\w+:-(.*?)\}", r"\1", volume).split(":")
        place = ROOT / source
        if not place.is_file():
            (place := folder / source).mkdir(exist_ok=True)
        words = [word.replace(target, str(place)) for word in words]
    return words
