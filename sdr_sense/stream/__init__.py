"""Messages, publisher and subscriber. Imports no numeric library."""
