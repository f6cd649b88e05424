"""A step test's plan and its decisions. Nothing here touches a clock, a file or the plant."""
