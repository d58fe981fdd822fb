"""Signs that the data need a field that the request lacks. Each warning names that field."""
