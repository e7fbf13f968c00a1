"""Tollway as an application that os-ken's `AppManager` loads. See docs/switches.md."""

from tollway.controller.openflow.transport.app import application_class
from tollway.controller.openflow.transport.framework import load_framework


class Tollway(application_class(load_framework("os-ken"))):  # type: ignore[misc]
    def run_controller(self) -> None:
        from tollway.cli.hosted import serve_under_manager

        serve_under_manager(self, "os-ken")
