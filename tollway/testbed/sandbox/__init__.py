"""What runs inside a testbed's own network, mount and process namespaces."""
