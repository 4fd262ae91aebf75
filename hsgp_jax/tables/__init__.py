"""The one way in for columns, dates and levels."""
