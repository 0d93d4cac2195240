"""The severity and the remedy of every alarm. docs/alarms.md lists them, and a test compares."""

from tieline_core.alarms import Kind

BOTH = {
    "broker": Kind("serious", "Check the network and Mosquitto. `check` tests the login."),
    "clock": Kind(
        "serious", "Let that machine reach a time server; `timedatectl` shows if it does."
    ),
    "disk": Kind("serious", "Free space or replace the disk. Do not restart until it is mended."),
    "notify": Kind("warning", "Mend the addresses of `[notify]`, and try `alarms --test`."),
    "twin": Kind("serious", "Switch one of the two off, or enrol it under a name of its own."),
}

SITE = BOTH | {
    "award": Kind("warning", "Mend the cause that it names. The site plans alone for that day."),
    "balance": Kind("serious", "Shed load or bring plant back, before protection trips."),
    "config": Kind("serious", "Correct that key, and restart. The device's own rating holds."),
    "data": Kind("warning", "Mend that file or feed. A stand-in is used meanwhile."),
    "device": Kind(
        "serious", "Check the device and its link. For maintenance, use `override out`."
    ),
    "island": Kind("serious", "Find out why the breaker opened, and watch the fuel and charge."),
    "market": Kind("warning", "Mend the cause that it names, before the next market opens."),
    "meter": Kind(
        "serious", "Check the tie meter, and tell the control room to correct the bills."
    ),
    "overload": Kind("serious", "Reduce the load or the export by hand, before protection trips."),
    "planner": Kind("serious", "Read the log and run `check`. The last plan stays in force."),
    "shortfall": Kind("warning", "Move load away from that time, or bring plant back before it."),
}

CONTROL_ROOM = BOTH | {
    "award": Kind(
        "warning", "Ask that site's owner. Before the day starts, you can clear it again."
    ),
    "bills": Kind("serious", "Wait for the site, or use `import-readings` or `accept-readings`."),
    "clearing": Kind("warning", "Ask that site's owner. It is invited again after three hours."),
    "connection": Kind("serious", "Ask the members to reduce their flow, or to bring plant back."),
    "early": Kind("warning", "Clear the day again, or raise `deadlines.market_s`."),
    "fallback": Kind("warning", "Mend the price source. Before the day starts, clear it again."),
    "market": Kind("serious", "Mend the cause that it names. The market is tried again by itself."),
    "messages": Kind("warning", "Ask that site's owner to check its clock, config and release."),
    "meter": Kind("serious", "Check the connection's meter, and its keys in `[meter]`."),
    "prices": Kind("warning", "Mend the price source, before the wait for it ends."),
    "readings": Kind("serious", "Ask that site's owner to check its tie meter, clock and config."),
    "site": Kind("serious", "Ask its owner to check its power, network and login."),
}
