"""OpenFlow messages and Ethernet frames, as bytes."""
