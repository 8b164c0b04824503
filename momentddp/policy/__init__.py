"""Decisions from value functions, and their rollout on the true model."""
