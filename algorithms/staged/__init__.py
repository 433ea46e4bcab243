"""The default method, which works on the master stage by stage."""
