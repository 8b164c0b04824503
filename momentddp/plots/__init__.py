"""Figures. Each function returns a matplotlib figure, and shows and writes nothing."""
