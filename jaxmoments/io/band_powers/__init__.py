"""Band-powers in the files of BICEP/Keck and of SACC."""

from jaxmoments.io.band_powers._bicep_keck import read_bicep_keck
from jaxmoments.io.band_powers._sacc import read_sacc, write_sacc

__all__ = ["read_bicep_keck", "read_sacc", "write_sacc"]
