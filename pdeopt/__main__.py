"""`python -m pdeopt` is the `pdeopt` command."""

from pdeopt.cli import main

raise SystemExit(main())
