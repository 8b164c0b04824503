"""`momentddp sweep`: the runs to make (`plan`), one run (`runs`), and where (`workers`)."""
