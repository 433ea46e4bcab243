"""Cases made from other people's data sets."""

from derbid.simulations.importers.rts_gmlc import import_rts_gmlc

__all__ = ["import_rts_gmlc"]
