"""The policy `priced`: a history of requests, forecasts from it, and the prices that they imply."""
