"""The case studies of the paper (section V), on any case."""
