"""Case files and the networks, profiles and offers that they name."""
