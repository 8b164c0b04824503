"""Windows of stages as mathematical programs, and the policies that solve them."""
