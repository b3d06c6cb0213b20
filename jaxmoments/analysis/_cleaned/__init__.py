"""One component's map from a fit or an ILC, and its band-powers without the method's bias."""

from jaxmoments.analysis._cleaned._cleaned import CleanedMap, clean

__all__ = ["CleanedMap", "clean"]
