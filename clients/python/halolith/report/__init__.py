"""Results to look at: an HTML page, a KLayout marker database and pictures. Only drawing loads matplotlib."""
