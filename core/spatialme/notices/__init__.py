"""What a notice or an error says, kept as data so that each surface can word it for its own users."""
