"""What sites and the coordinator share: time, scenarios, series and messages. No I/O."""
