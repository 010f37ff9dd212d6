"""Sufficient conditions for exact recovery, and designs that meet them."""
