"""The paper's exact methods, RBRD and A-RBRD."""
