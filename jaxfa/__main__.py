"""`python -m jaxfa`, which is the same as `jaxfa`."""

import sys

if __name__ == "__main__":
    # Python puts the working folder first on the path for -m, and does not for the `jaxfa` script.
    if not sys.flags.safe_path:
        del sys.path[0]
    from jaxfa.cli import main

    sys.exit(main())
