"""Whether a machine can hold a project's period, and what to change if not."""
