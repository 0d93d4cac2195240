"""The `tieline` command: plans, simulated plant, the demo, studies and backtests."""
