"""pandapower networks, as objects or JSON files. pandapower is imported only to read one."""

from derbid.grid.pandapower.reader import read_pandapower

__all__ = ["read_pandapower"]
