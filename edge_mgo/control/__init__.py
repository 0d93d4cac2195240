"""The real-time controller: a snapshot and a plan go in, and setpoints come out. No I/O."""
