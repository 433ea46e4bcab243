"""A second implementation of the model, to judge derbid by. It imports nothing from derbid.

It reads the case files itself, and is written for plainness rather than speed. Equation numbers
are the paper's.
"""
