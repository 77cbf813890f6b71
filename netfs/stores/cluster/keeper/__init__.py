"""The cluster's upkeep, which one elected proxy does for all."""
