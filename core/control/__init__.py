"""The compiled code that the scan, the simulator and replay all run."""
