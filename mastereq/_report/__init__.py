"""Showing results: terminal, figures and the HTML page."""
