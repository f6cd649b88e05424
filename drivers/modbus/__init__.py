"""Modbus TCP, RTU on a serial port, and RTU over TCP: one client and one server for all three."""
