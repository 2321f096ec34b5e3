"""`rule-based-opc`."""
