"""The cluster's upkeep, which one elected proxy does for all.

The other proxies use only ``repair``, for scrubs and for copies that fail a read.
"""
