"""Tables of sensors, as spreadsheets, loggers and array libraries hold them."""
