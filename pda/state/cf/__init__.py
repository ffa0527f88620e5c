"""From a netCDF file's CF and UGRID metadata to the grids of its variables. docs/reference/netcdf.md has the rules."""

from pda.state.cf.placer import Placed, Placer, place_maps

__all__ = ["Placed", "Placer", "place_maps"]
