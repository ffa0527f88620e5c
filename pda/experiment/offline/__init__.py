"""One analysis of members that are netCDF files. docs/offline.md describes it."""
