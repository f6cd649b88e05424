"""The scan: the one process that holds the controller. It waits for nothing but its clock."""
