"""What the controller observes: probes, neighbours, cabling, counts, traces and discovery."""
