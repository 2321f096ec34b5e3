"""The `rule-based-opc` model: its settings, and the edge bias that they give."""
