"""From an experiment file to objects, and the one forecast-analysis loop."""
