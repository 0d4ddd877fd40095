"""Compiling forms into a cache that other processes share, and that a killed one may have left."""

import re
from collections.abc import Sequence
from pathlib import Path

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

PATIENCE = 120  # Seconds to wait for another process that is compiling the same form.


def compiled(form: ufl.Form, entity_maps: Sequence[EntityMap]) -> fem.Form:
    """Compile a form, taking over from a process that began to and never finished. Collective."""
    options = {"entity_maps": entity_maps, "jit_options": {"timeout": PATIENCE}}
    try:
        return fem.form(form, **options)
    except (TimeoutError, RuntimeError) as error:
        # FFCx names the file that it has waited for, and only rank 0 hears of it.
        found = re.search(r"timed out.*remove (.*libffcx_\w+\.c)\)", str(error))
        if found:
            Path(found[1]).unlink(missing_ok=True)
        if not form.ufl_domains()[0].ufl_cargo().comm.bcast(bool(found)):
            raise
    return fem.form(form, **options)
