"""What a fit says of new rows: predictions, derivatives, and the fitted layer."""
