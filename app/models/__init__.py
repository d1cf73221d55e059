"""For each model, `PRESENTATION`: how its policies are put into sentences and drawn."""
