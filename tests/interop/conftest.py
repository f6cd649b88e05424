from peers import libmodbus_program, libmodbus_server, mbpoll, node_opcua, serial_pair  # noqa: F401
