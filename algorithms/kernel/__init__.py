"""The compiled inner loops of the default method: dense LPs, value-function bounds and proofs."""
