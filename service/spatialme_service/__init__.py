"""The HTTP API, its web page and client, the command, and the embedded stack."""
