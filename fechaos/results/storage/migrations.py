"""Presents a file of an older format version as the present one, so that readers know a single layout.

To change the layout, raise `VERSION` and add the step from the version before. No file is ever rewritten.
"""

import copy
from collections.abc import Callable

from fechaos.io.hdf5.store import VERSION, Store


def _from_version_1(store: Store) -> Store:
    """Version 1 has one grid and no noises, measures only the truncation, and knows nothing of what is missing."""
    description = dict(store.description)
    saved_times = len(store["times"])
    errors = {"truncation": description["report"]["errors"], "grid_variance": None, "grid_mean": None}
    description["report"] = description["report"] | {"errors": errors, "gaussian": False}
    description["missing"] = [None] * saved_times
    aliases = {}
    if description["kind"] == "expansion":
        description["expansion"] = {"kept": description["expansion"]["noises"], "t_end": None, "noises": None}
        description["expansion"]["chosen"] = False
        aliases = {f"expansion/grids/{position}": "expansion/step_times" for position in range(saved_times)}
    if description["kind"] == "march":
        description["march"] = description["march"] | {
            "weighted": [],
            "growth_rate": 0.0,
            "ordinary": [],
            "initial_indices": None,
        }
    return store.as_next_version(description, aliases)


def _from_version_2(store: Store) -> Store:
    """Version 2 names no method, and none of a field's modes are left to the chaos."""
    description = copy.deepcopy(store.description)
    description["report"]["method"] = None
    for part in description["fields"]["parts"] if description["kind"] == "fields" else []:
        part.setdefault("by_path", False)
        if part["paths"] is not None:
            part["paths"]["coupled"] = False
    return store.as_next_version(description, {})


#: For each older format version, the function that presents such a store as the next version.
MIGRATIONS: dict[int, Callable[[Store], Store]] = {1: _from_version_1, 2: _from_version_2}


def migrated(store: Store) -> Store:
    """`store` in the present format version."""
    for version in range(store.version, VERSION):
        store = MIGRATIONS[version](store)
    return store
