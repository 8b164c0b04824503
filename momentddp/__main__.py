import sys

from momentddp.cli import main

if __name__ == "__main__":
    sys.exit(main())
