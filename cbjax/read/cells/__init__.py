"""What a cell says: its text, its date or its amount."""
