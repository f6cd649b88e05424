"""The northbound OPC UA and Modbus servers, which show the controller as a PLC."""
