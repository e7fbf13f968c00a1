"""Tollway as Ryu's `AppManager` loads it."""

from tollway.controller.openflow.transport.app import application_class
from tollway.controller.openflow.transport.framework import load_framework


class Tollway(application_class(load_framework("ryu"))):  # type: ignore[misc]
    pass
