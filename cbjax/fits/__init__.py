"""What users call: fitting, saving, comparing and selecting."""
