"""The service: REST, the store, flow rules, the OpenFlow application and the dashboard."""
