"""Geometries. Each prepares data, applies one kernel and gives its metric."""

from importlib import import_module

from compconv.domains.base import Domain


def domain_type(name: str) -> type[Domain]:
    """The class that module `domains/<name>.py` exports as DOMAIN."""
    found: type[Domain] = import_module(f"compconv.domains.{name}").DOMAIN
    return found
