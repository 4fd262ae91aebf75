"""Nowcasts of delayed reports."""
