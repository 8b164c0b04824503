"""A model as numbers, by small steps: kinks, expansion, narrowing, branching and scaling."""
