"""What each switch should hold: pure functions of the inventory, the health and the intents."""
