"""Request models, shared by the library, the command and the API."""
