"""Runs of stages as linear, nonlinear and mixed-integer programs."""
