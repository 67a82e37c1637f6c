"""Presents a file of an older format version as the present one, so that readers know a single layout.

To change the layout, raise `VERSION` and add the step from the version before. No file is ever rewritten.
"""

from collections.abc import Callable

from fechaos.io.hdf5.store import VERSION, Store

#: For each older format version, the function that presents such a store as the next version.
MIGRATIONS: dict[int, Callable[[Store], Store]] = {}


def migrated(store: Store) -> Store:
    """`store` in the present format version."""
    for version in range(store.version, VERSION):
        store = MIGRATIONS[version](store)
    return store
