"""Result files: NetCDF that xarray opens without jaxfa. docs/files.md gives the format."""

from jaxfa.storage.files import load, save

__all__ = ["load", "save"]
