"""Selection from allele counts over time: one locus in depth with `fit`, and whole genomes with `scan`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
