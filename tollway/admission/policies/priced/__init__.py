"""The policy `priced`: a forecast of demand, and the prices at which it just fits."""
