"""A site: its plant, planner, bidder, real-time controller and daemon.

One sign convention holds throughout: an asset's power is positive when it supplies the site, and
a trade or tie flow is positive when the site buys.
"""
