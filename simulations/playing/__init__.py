"""Played days, in which nobody is taken at their word."""

from derbid.simulations.playing.day import play
from derbid.simulations.playing.played import PlayedDay
from derbid.simulations.playing.record import FailedDaysError
from derbid.simulations.playing.runs import compare, simulate

__all__ = ["FailedDaysError", "PlayedDay", "compare", "play", "simulate"]
