"""The fixed-step scan, its processes, alarms, history and console."""
