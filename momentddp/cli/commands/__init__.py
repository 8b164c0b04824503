"""One file a command: a docstring that starts with its help, and `main(words, command) -> int`."""
