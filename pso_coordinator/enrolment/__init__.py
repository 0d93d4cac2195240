"""Who may use the broker: its certificate, the logins, and the coordinator's roster."""
