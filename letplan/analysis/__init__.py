"""What a plan achieves: maps, metrics, goals and histograms."""
