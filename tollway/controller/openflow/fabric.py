"""The name under which the first release's manual gave the OpenFlow data plane."""

from tollway.controller.openflow.dataplane import OpenFlowDataplane

Fabric = OpenFlowDataplane
