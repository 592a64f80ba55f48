"""The peak of the susceptibility, by cloning."""
