"""The real data plane: flow rules, and the OpenFlow 1.3 sessions that keep switches to them."""
