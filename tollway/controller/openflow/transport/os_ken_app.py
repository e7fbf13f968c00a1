"""Tollway as os-ken's `AppManager` loads it."""

from tollway.controller.openflow.transport.app import application_class
from tollway.controller.openflow.transport.framework import load_framework


class Tollway(application_class(load_framework("os-ken"))):  # type: ignore[misc]
    pass
