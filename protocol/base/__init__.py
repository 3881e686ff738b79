"""What everything else stands on: limits, units, time, text and files."""
