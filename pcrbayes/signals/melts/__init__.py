"""Melt curves to melting temperatures, and to a verdict on each well's product."""

from pcrbayes.signals.melts.peaks import Melt
from pcrbayes.signals.melts.products import OTHER_PRODUCT, Products, call_products

__all__ = ["OTHER_PRODUCT", "Melt", "Products", "call_products"]
