"""Modbus devices, described by profiles. `device.open_devices` is the way in."""
