"""What a user asked of a fit."""
