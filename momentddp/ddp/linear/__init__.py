"""Models whose stages are linear programs: SDDP on HiGHS, with certified cuts."""
