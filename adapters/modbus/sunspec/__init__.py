"""SunSpec: finding a device's models, and making a register map of them."""
