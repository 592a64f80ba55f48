"""Result files: NetCDF that xarray opens without jaxfa. docs/files.md gives the format."""

from jaxfa.storage.files import load, save
from jaxfa.storage.frames import save_trajectory

__all__ = ["load", "save", "save_trajectory"]
