"""Basis functions, their sizing, and the fast transforms that apply them."""
