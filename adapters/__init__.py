"""The outside world: Modbus, MQTT, files, feeds, SQLite, systemd, the clock. No decisions."""
