"""`python -m jaxfa`, which is the same as `jaxfa`."""

import sys

from jaxfa.cli import main

if __name__ == "__main__":
    sys.exit(main())
