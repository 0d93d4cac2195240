"""Many days in closed loop, on historical series: what joining the market is worth."""
